"""Which columns could carry clusters, judged before any graph is built on them.

A column that helps to build a neighbour graph looks smooth on it even if it is noise, so it cannot
be scored there. Each test below has a null that holds for independent columns of any unimodal law.
"""

from functools import lru_cache

import numpy as np
from scipy import stats

from bscc_models.graphs.graph import Graph

LEVEL = 0.01  # each test's false discovery rate, and so its chance to fire on pure noise
_GRID_COLUMNS = 400  # past this many, the grid test of every pair costs more than it finds
_BLOCK = 2000
_NULL_SAMPLES = 1000
_VALLEY_ROWS = 2000


def structured_columns(X: np.ndarray, source: np.ndarray | None = None) -> np.ndarray:
    """Mark the columns that depend on another one, or have more than one mode.

    Indicators of one ``source`` exclude each other, which is no structure.
    """
    source = np.arange(X.shape[1]) if source is None else source
    rng = np.random.default_rng(0)
    tests = (_correlation_test(X, source), _grid_test(X, source, rng), valley_test(X, rng))
    return np.any([discoveries(p_values) for p_values in tests], axis=0)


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


def valley_test(X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return each column's p-value against a single mode.

    The uniform is the unimodal law that most readily shows valleys, so it is the null. Values are
    first spread over their resolution: a rating from 1 to 5 is not five clusters.
    """
    if len(X) > _VALLEY_ROWS:
        X = X[rng.choice(len(X), _VALLEY_ROWS, replace=False)]
    ordered = np.sort(X, axis=0)
    steps = np.diff(ordered, axis=0)
    resolution = np.where(steps > 0, steps, np.ptp(X, axis=0)).min(axis=0)
    depth = _valley_depth(np.sort(ordered + resolution * rng.random(X.shape), axis=0))
    location, scale = _valley_null(len(X))
    return stats.gumbel_r.sf(depth, location, scale)


def _valley_depth(ordered: np.ndarray) -> np.ndarray:
    """The strongest log likelihood ratio for a window sparser than one on each side of it."""
    n, deepest = len(ordered), np.zeros(ordered.shape[1])
    for side in np.unique(np.geomspace(2, max(2, n // 3), 6).astype(int)):
        widths = np.maximum(ordered[side:] - ordered[:-side], 1e-300)
        before = np.minimum.accumulate(widths)
        after = np.minimum.accumulate(widths[::-1])[::-1]
        for middle in {1, (side + 3) // 4, side}:
            if (count := n - 2 * side - middle) < 1:
                continue
            valley = ordered[side + middle : n - side] - ordered[side : side + count]
            flank = np.maximum(before[:count], after[side + middle :])
            ratio = np.maximum(valley / middle / (flank / side), 1)
            pooled = np.log((middle * ratio + side) / (middle + side))
            evidence = (middle + side) * pooled - middle * np.log(ratio)
            deepest = np.maximum(deepest, evidence.max(axis=0))
    return deepest


@lru_cache
def _valley_null(n: int) -> tuple[float, float]:
    """The depth is a maximum, so a Gumbel law carries simulated depths into the far tail."""
    depths = _valley_depth(np.sort(np.random.default_rng(0).random((n, _NULL_SAMPLES)), axis=0))
    return stats.gumbel_r.fit(depths) if depths.any() else (np.inf, 1.0)


def _correlation_test(X: np.ndarray, source: np.ndarray) -> np.ndarray:
    """Bonferroni p-value of each column's largest rank correlation with another."""
    n, p = X.shape
    if p < 2 or n < 8:
        return np.ones(p)
    scores = stats.zscore(stats.norm.ppf(stats.rankdata(X, axis=0) / (n + 1)))
    ties = np.array([len(np.unique(column)) for column in X.T]) < n / 2
    scores[:, ties] = stats.zscore(_random_ranks(X[:, ties], np.random.default_rng(1)))
    largest = np.empty(p)
    for first in range(0, p, _BLOCK):
        block = np.abs(scores[:, first : first + _BLOCK].T @ scores) / n
        block[source[first : first + _BLOCK, None] == source] = 0
        largest[first : first + _BLOCK] = block.max(axis=1)
    return (p - 1) * stats.beta.sf(largest**2, 0.5, (n - 2) / 2)


def _grid_test(X: np.ndarray, source: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Bonferroni p-value of each column's largest χ² with another, on a grid of quantiles."""
    n, p = X.shape
    bins = min(8, int(np.sqrt(n / 5)))
    if bins < 2 or not 2 <= p <= _GRID_COLUMNS:
        return np.ones(p)
    cells = _random_ranks(X, rng) * bins // n
    counts = np.zeros((p * bins, p * bins))
    for first in range(0, n, _BLOCK):
        marks = np.eye(bins)[cells[first : first + _BLOCK]].reshape(-1, p * bins)
        counts += marks.T @ marks
    expected = np.outer(counts.diagonal(), counts.diagonal()) / n
    chi2 = ((counts - expected) ** 2 / expected).reshape(p, bins, p, bins).sum(axis=(1, 3))
    chi2[source[:, None] == source] = 0
    return (p - 1) * stats.chi2.sf(chi2.max(axis=1), (bins - 1) ** 2)


def _random_ranks(X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Rank each column with ties broken at random, so that rare values cannot inflate a test."""
    return np.argsort(np.lexsort((rng.random(X.shape), X), axis=0), axis=0)
