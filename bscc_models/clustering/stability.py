"""Choosing a clustering penalty without labels, by agreement across subsamples."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

from bscc_models.clustering.convex_path import ClusteringSolver, ConvexPath

SUBSAMPLE = 0.8
NEARLY_AS_STABLE = 0.03


def stability_along(
    path: ConvexPath,
    solver_for: Callable[[np.ndarray], ClusteringSolver],
    subsamples: list[np.ndarray],
    tol: float,
) -> pd.DataFrame:
    """Score the penalties of a path that give from 2 to 2√n clusters.

    The score is the mean adjusted Rand index between the path's clusters and those of a subsample
    solved afresh at the same penalty. A subsample that fuses into one cluster scores 0.
    """
    n = path.labels.shape[1]
    steps = np.flatnonzero((path.n_clusters >= 2) & (path.n_clusters <= 2 * np.sqrt(n)))
    scores = np.zeros(len(steps))
    for rows in subsamples if len(steps) else []:
        again = solver_for(rows).path(path.gammas[steps], tol)
        for at, labels in enumerate(again.labels):
            if again.n_clusters[at] > 1:
                scores[at] += adjusted_rand_score(path.labels[steps[at], rows], labels)
    return pd.DataFrame(
        {
            "gamma": path.gammas[steps],
            "n_clusters": path.n_clusters[steps],
            "n_sizeable": [sum(np.bincount(path.labels[at]) >= max(3, n / 50)) for at in steps],
            "stability": scores / len(subsamples),
        }
    )


def draw_subsamples(n: int, count: int, seed: int) -> list[np.ndarray]:
    """Draw sorted row numbers without replacement."""
    rng, size = np.random.default_rng(seed), int(np.ceil(SUBSAMPLE * n))
    return [np.sort(rng.choice(n, size, replace=False)) for _ in range(count)]


def most_stable(table: pd.DataFrame) -> pd.Series:
    """Pick a row of the table.

    A coarse split is stable whenever a finer one is, so near-ties go to the one with most
    sizeable clusters. Splitting off a few stray rows counts only if nothing else is on offer.
    """
    table = table[table["n_sizeable"] >= min(2, table["n_sizeable"].max())]
    near = table[table["stability"] >= table["stability"].max() - NEARLY_AS_STABLE]
    finest = near[near["n_sizeable"] == near["n_sizeable"].max()]
    finest = finest[finest["n_clusters"] == finest["n_clusters"].min()]
    return finest.loc[finest["stability"].idxmax()]
