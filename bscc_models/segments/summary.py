"""What a method found: its segments, numbered and tabulated."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from bscc_models.estimators.sampling import Plan
from bscc_models.posterior.idata import Arrays, to_datatree
from bscc_models.posterior.intervals import equal_tailed
from bscc_models.segments.basis import Basis
from bscc_models.segments.observations import Observations
from bscc_models.segments.tuning import HeldOut
from samplers.runner import Chains
from samplers.runner.stretches import Target

if TYPE_CHECKING:
    import xarray as xr

_RESERVED = ("segment", "size", "mean_response", "intercept")


class Found(NamedTuple):
    """A method's answer, in the user's units.

    Attributes
    ----------
    labels, background, label_probabilities : ndarray of shape (n_nodes,)
    coef : ndarray of shape (n_nodes, 1 + p)
        The intercepts include the background.
    by_segment : dict of ndarray, each (segments, 1 + p)
        By the ending of their columns in the table.
    details : dict
        The method's own fitted attributes.
    """

    labels: np.ndarray
    coef: np.ndarray
    background: np.ndarray | None
    by_segment: dict[str, np.ndarray]
    held_out: HeldOut | None
    details: dict[str, Any]
    idata: "xr.DataTree | None" = None
    label_probabilities: np.ndarray | None = None


class Posterior(NamedTuple):
    """Chains to run, and what turns their draws and means into the method's answer."""

    target: Target
    plan: Plan
    answer: Callable[["xr.DataTree", Chains], Found]


def in_users_units(draws: dict[str, np.ndarray], basis: Basis) -> dict[str, np.ndarray]:
    """Return draws whose ``coef`` is (chain, draw, node, term), with the intercept first."""
    units = {"sigma2": basis.unit**2, "amplitude": basis.unit}
    scaled = {name: draws[name] * unit for name, unit in units.items() if name in draws}
    return draws | scaled | {"coef": basis.restore(draws["coef"])}


def draws_tree(draws: Arrays, stats: Arrays, y: np.ndarray, terms: list[str]) -> "xr.DataTree":
    """Lay draws out for ArviZ."""
    return to_datatree(
        draws,
        sample_stats=stats or None,
        observed_data={"y": y},
        dims={"coef": ["node", "term"], "labels": ["node"], "y": ["row"]},
        coords={"term": terms},
    )


def term_names(covariates: list[str]) -> list[str]:
    """Name the intercept and the slopes, apart from the other columns of the table."""
    return ["intercept", *(f"{name}_coef" if name in _RESERVED else name for name in covariates)]


def largest_first(node_labels: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Renumber the nodes' segments by how many rows they hold."""
    return np.argsort(np.argsort(-np.bincount(node_labels[nodes]), kind="stable"))[node_labels]


def with_limits(draws: np.ndarray) -> dict[str, np.ndarray]:
    """Return the mean and the 90% limits of (draws, segments, terms), for ``Found.by_segment``."""
    lower, upper = np.moveaxis(equal_tailed(draws, 0.9), -1, 0)
    return {"": draws.mean(axis=0), "_lower": lower, "_upper": upper}


def segment_table(
    data: Observations, labels: np.ndarray, by_segment: dict[str, np.ndarray], terms: list[str]
) -> pd.DataFrame:
    """Describe each segment of the rows. With exposure, the mean response is a rate."""
    weights = data.row_weights
    exposure = np.bincount(labels, weights * np.exp(data.offset))
    means = np.bincount(labels, weights * data.y) / np.where(exposure > 0, exposure, np.nan)
    about = {"size": np.bincount(labels), "mean_response": means}
    if data.weights is not None:
        about["total_weight"] = np.bincount(labels, weights)
    if data.exposure is not None:
        about["total_exposure"] = exposure
    tables = [pd.DataFrame(v, columns=[t + end for t in terms]) for end, v in by_segment.items()]
    return pd.concat([pd.DataFrame(about), *tables], axis=1).rename_axis("segment")
