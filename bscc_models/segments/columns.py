"""Which columns place a row, which get coefficients, and what stands in for a missing covariate."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bscc_models._wording import counted, listing
from bscc_models.errors import InputError, InputWarning
from bscc_models.estimators.encoding import (
    MISSING,
    Encoding,
    categorical_columns,
    column_names,
    levels_of,
)

MOST_LEVELS = 50
FEWEST_FLAGGED = 5  # fewer gaps in a column of numbers would not fix a coefficient


class Columns(NamedTuple):
    """The encodings of the graph features and of the covariates.

    Attributes
    ----------
    fills : dict
        What stands in for a missing number, by covariate.
    flags : dict
        The covariate whose gaps each added indicator column marks.
    """

    placing: Encoding
    terms: Encoding
    fills: dict[str, float]
    flags: dict[str, str]

    def covariates(self, frame: pd.DataFrame) -> np.ndarray:
        """Return the encoded covariates, with a note if any are missing."""
        gaps = frame[[*self.fills, *self.terms.levels]].isna()
        if gaps.any(axis=None):
            counts = [f"{name} ({count:,})" for name, count in gaps.sum().items() if count]
            warnings.warn(
                f"Covariates are missing in {counted(int(gaps.any(axis=1).sum()), 'row')}: "
                f"{listing(counts, 8, quote=False)}. A missing category is a level of its own. A "
                "missing number takes the column's mean, and an indicator if the fit had "
                f"{FEWEST_FLAGGED} or more.",
                InputWarning,
                stacklevel=2,
            )
        return self.terms.transform(_filled(frame, list(self.terms.levels), self.fills, self.flags))

    def marks(self, names: list[str]) -> np.ndarray:
        """Flag the encoded covariates that come from the named columns."""
        sources = [
            self.flags.get(name, name)
            for name in self.terms.columns
            for _ in self.terms.levels.get(name, [name])
        ]
        return np.array([source in names for source in sources], dtype=bool)


def choose_columns(frame: pd.DataFrame, asked: Mapping[str, Any]) -> Columns:
    """Sort a table's columns as an estimator's arguments ask, and learn their encodings."""
    features, has_graph = asked["graph_features"], asked["graph"] is not None
    placed = [] if features is None else column_names(features, frame, "graph_features")
    names = [name for name in frame.columns if name not in placed]
    if asked["covariates"] is not None:
        names = column_names(asked["covariates"], frame, "covariates")
    names = list(dict.fromkeys([*names, *shared_columns(frame, asked["shared"])]))
    if features is None and not has_graph:
        placed = list(frame.columns)
    if not placed and not has_graph:
        raise InputError("graph_features is empty. Name a column, or give a graph.")
    if empty := [name for name in names if len(frame) and frame[name].isna().all()]:
        raise InputError(f"Every value of {listing(empty)} is missing. Leave out such columns.")
    categories = categorical_columns(frame, asked["categorical"])
    numbers = [name for name in names if name not in categories]
    fills = {
        name: float(mean)
        for name in numbers
        if frame[name].dtype.kind not in "mM"
        and np.isfinite(mean := pd.to_numeric(frame[name], errors="coerce").mean())
    }
    flags = {f"{n}={MISSING}": n for n in fills if frame[n].isna().sum() >= FEWEST_FLAGGED}
    filled = _filled(frame, [name for name in names if name in categories], fills, flags)
    terms = Encoding.of(filled, [*names, *flags], True, categories)
    for name, levels in terms.levels.items():
        if len(levels) >= MOST_LEVELS:
            raise InputError(
                f"Column {name!r} has {len(levels) + 1:,} different values, too many to give "
                "each a coefficient in every segment. Leave it out of the covariates."
            )
    return Columns(Encoding.of(frame, placed, False, categories), terms, fills, flags)


def shared_columns(frame: pd.DataFrame, shared: Any) -> list[str]:
    """Resolve the argument ``shared`` to names."""
    return [] if shared is None else column_names(shared, frame, "shared")


def _filled(
    frame: pd.DataFrame, categories: list[str], fills: dict[str, float], flags: dict[str, str]
) -> pd.DataFrame:
    filled, gaps = frame.copy(deep=False), frame.isna()
    for flag, name in flags.items():
        filled[flag] = gaps[name].to_numpy(float)
    for name in (name for name in fills if gaps[name].any()):
        filled[name] = np.where(gaps[name], fills[name], frame[name])
    for name in (name for name in categories if gaps[name].any()):
        filled[name] = levels_of(frame[name]).fillna(MISSING).to_numpy()
    return filled
