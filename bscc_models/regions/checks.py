"""The checks of a T-LoHo or soft-thresholded fit."""

from typing import Any

import numpy as np

from bscc_models._wording import counted
from bscc_models.posterior.idata import pooled
from bscc_models.posterior.verdict import Check
from samplers.tloho.kernel import MOST_CLUSTERS

MOST_DIVERGENCES = 0.02


def partition_checks(model: Any) -> list[Check]:
    """Ask whether the sampler had room and was exact, and whether the data are level anywhere."""
    counts, n_nodes = pooled(model.idata_, "n_clusters"), model.graph_.n_nodes
    exact = model.forest != "minimum" and (model.algorithm, model.forest) != ("paper", "auto")
    return [
        Check(
            "most regions in a draw",
            counts.max(),
            not model.capacity_reached_,
            capacity_advice(model.max_clusters),
            warned=True,
        ),
        Check(
            "exact sampler",
            exact,
            exact,
            "The paper's redraw of the minimum spanning forest is not exact, though close. "
            "The default algorithm is exact.",
        ),
        Check(
            "nodes per region",
            n_nodes / np.median(counts),
            np.median(counts) <= max(n_nodes / 3, 10),
            "There is a region for every three nodes or fewer, so the data are hardly level on "
            "this graph. Check that the graph's nodes match the data's.",
        ),
    ]


def field_checks(model: Any) -> list[Check]:
    """Ask whether NUTS could follow the soft-thresholded field's posterior."""
    rate = model.divergence_rate_
    passed = rate <= MOST_DIVERGENCES
    return [Check("share of divergences", rate, passed, divergence_advice(rate), warned=True)]


def capacity_advice(max_clusters: int | None) -> str:
    """Say that the limit on clusters binds, and what to do."""
    remedy = "Raise c." if max_clusters is None else "Raise max_clusters, or leave it at None."
    return (
        f"The chains reached the limit of {counted(max_clusters or MOST_CLUSTERS, 'cluster')}, so "
        f"the posterior is cut off there. {remedy}"
    )


def divergence_advice(rate: float) -> str:
    """Say that NUTS diverged too often, and what to do."""
    return (
        f"{rate:.0%} of NUTS's transitions diverged, so part of the posterior may be missed. "
        "Raise num_warmup, or lower n_knots."
    )
