"""Two signs of structure in a column that the mixture, which scales each column, cannot see."""

import numpy as np
from scipy import stats

from bscc_models.graphs.graph import Graph

LEVEL = 0.01  # each test's false discovery rate, and so its chance to fire on pure noise


def wide_columns(X: np.ndarray) -> np.ndarray:
    """Mark the columns whose variance exceeds the typical one, the model's shared noise level."""
    variances = X.var(axis=0)
    excess = max(float(np.mean(stats.kurtosis(X))), 0)  # heavy tails scatter sample variances
    freedom = (len(X) - 1) / (1 + excess / 2)
    floor = np.median(variances) / stats.chi2.median(freedom)
    wider = variances > 2 * np.median(variances)
    return wider & discoveries(stats.chi2.sf(variances / floor, freedom))


def smooth_columns(X: np.ndarray, graph: Graph) -> np.ndarray:
    """Mark the columns whose level or spread is smooth on a graph built without them."""
    ranks = stats.rankdata(X, axis=0) - (len(X) + 1) / 2
    return discoveries(2 * np.minimum(_moran_test(ranks, graph), _moran_test(abs(ranks), graph)))


def _moran_test(X: np.ndarray, graph: Graph) -> np.ndarray:
    """Moran's I, against a t law: on a small graph its tail is heavier than a normal's."""
    n, adjacency = len(X), graph.adjacency(np.ones(graph.n_edges))
    if n < 4 or not graph.n_edges:
        return np.ones(X.shape[1])
    X = X - X.mean(axis=0)
    total, degrees = adjacency.sum(), adjacency.sum(axis=1)
    moran = n / total * (X * (adjacency @ X)).sum(axis=0) / np.maximum((X**2).sum(axis=0), 1e-12)
    second = (2 * n**2 * total - 4 * n * degrees @ degrees + 3 * total**2) / (total**2 * (n**2 - 1))
    spread = np.sqrt(max(second - 1 / (n - 1) ** 2, 1e-12))
    return stats.t.sf((moran + 1 / (n - 1)) / spread, n // 4)


def discoveries(p_values: np.ndarray, level: float = LEVEL) -> np.ndarray:
    """Mark the tests that Benjamini and Hochberg's rule rejects."""
    return stats.false_discovery_control(np.clip(p_values, 0, 1)) <= level
