"""Which of a fit's results can be used."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bscc_models.posterior.diagnostics import Diagnostics

LEVELS = ("good", "fair", "poor")
_AS_LEVEL = {"constant": "good", "stuck": "poor"}


class Result(NamedTuple):
    """Something that a fit reports, and the sites whose mixing it rests on.

    Attributes
    ----------
    role : {"main", "other", "nuisance"}
        Only a main result that has not mixed makes the verdict poor. The chains run on until a
        nuisance is usable, and until the others are good.
    """

    sites: Sequence[str]
    role: str = "main"


def mixing_of(results: Mapping[str, Result], diagnostics: Diagnostics | None) -> pd.DataFrame:
    """Return each result's ``status``, largest ``r_hat`` and least ``ess``, by its chains alone."""
    rows = {}
    for name, result in results.items():
        rows[name] = "good", np.nan, np.nan
        if diagnostics is not None and len(
            own := diagnostics.table[diagnostics.table.index.isin(result.sites)]
        ):
            status = worst(*(_AS_LEVEL.get(each, each) for each in own["status"]))
            rows[name] = status, own["r_hat"].max(), own["ess_bulk"].min()
    return pd.DataFrame.from_dict(rows, orient="index", columns=["status", "r_hat", "ess"])


def worst(*levels: str) -> str:
    """Return the lowest of some levels of trust."""
    return max(levels, key=LEVELS.index, default="good")
