"""The checks of a clustering, Bayesian or convex."""

from typing import Any

import numpy as np

from bscc_models.posterior.verdict import Check, solver_check

SURE = 0.8  # a row whose own cluster is less probable than this is marked as uncertain


def clustering_checks(model: Any) -> list[Check]:
    """Ask whether the clusters are as many as asked, real, distinct and more than single rows."""
    n, k, n_selected = len(model.labels_), model.n_clusters_, model.selected_features_.sum()
    unsure = np.mean(certainty(model) < SURE)
    return [
        *([solver_check(model)] if hasattr(model, "converged_") else []),
        Check(
            "number of clusters",
            k,
            model.n_clusters in (None, k),
            f"{model.n_clusters} clusters were asked for, but the data give {k}.",
        ),
        Check(
            "features that separate",
            n_selected,
            k == 1 or n_selected > 0,
            "No feature separates these clusters more than noise would, so they may be an "
            "arbitrary division. Let the fit choose the number of clusters.",
        ),
        Check(
            "share of uncertain rows",
            unsure,
            unsure <= 0.25,
            f"{unsure:.0%} of the rows are uncertain, so the clusters overlap. Try fewer "
            "clusters, and carry the probabilities into any later analysis.",
        ),
        Check(
            "rows per cluster",
            n / k,
            n <= 10 or k <= n / 2,
            "Most clusters are single rows. Ask for fewer clusters.",
        ),
    ]


def certainty(model: Any) -> np.ndarray:
    """Return each row's probability of its own cluster, or 1 for a model that gives none."""
    if not hasattr(model, "membership_probabilities_"):
        return np.ones(len(model.labels_))
    return model.membership_probabilities_[np.arange(len(model.labels_)), model.labels_]
