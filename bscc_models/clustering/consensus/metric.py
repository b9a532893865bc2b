"""How much each column counts in the distances that build the neighbour graph."""

from typing import NamedTuple

import numpy as np

from bscc_models.clustering.consensus.screening import smooth_columns, wide_columns
from bscc_models.clustering.filling import some_rows
from bscc_models.graphs.graph import Graph
from bscc_models.graphs.neighbors import nearest_neighbors

_ROWS = 4000  # the weights are learned on at most this many
_ROUNDS = 3
_FEW_COLUMNS = 2  # a plane is small enough to search whole, and a line loses its shapes


class Metric(NamedTuple):
    """A multiplier for each column, and which columns showed any structure."""

    weights: np.ndarray
    structured: np.ndarray


def learn_metric(
    X: np.ndarray, observed: np.ndarray, source: np.ndarray, steps: np.ndarray, chances: np.ndarray
) -> Metric:
    """Keep the columns that the posterior's ``chances`` select, and weight them by smoothness.

    Columns far wider than the rest count too, and so do any that follow the graph of those kept.

    The indicators that have one ``source`` stand or fall together, and have one weight. Values
    are spread over their ``steps`` first, or a column of few values would always look smooth.
    """
    rng, rows = np.random.default_rng(0), some_rows(len(X), _ROWS)
    X = X[rows] - X[rows].mean(axis=0)
    blind = X if observed.all() else _filled_at_random(X, observed[rows], rng)
    numbers = (np.equal(blind, blind.min(axis=0)) | np.equal(blind, blind.max(axis=0))).mean(0) < 1
    found = chances > 0.5
    if numbers.any():
        found[numbers] |= wide_columns(X[:, numbers])
    structured, X = np.isin(source, source[found]), X + steps * rng.uniform(-0.5, 0.5, X.shape)
    if structured.any() and not structured.all():
        weights = _reweighted(X, structured.astype(float), source)
        graph = Graph.knn(X[:, structured] * weights[structured], usual_neighbors(len(X)))
        found[~structured] = smooth_columns(blind[:, ~structured], graph)
        structured = np.isin(source, source[found])
    everything = not structured.any() or len(np.unique(source)) <= _FEW_COLUMNS
    return Metric(_reweighted(X, 1.0 * (structured | everything), source), structured)


def usual_neighbors(n: int) -> int:
    """Return 8, or fewer where that would join most of a small table."""
    return int(np.clip(n // 5, 2, 8))


def _filled_at_random(X: np.ndarray, observed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Filling from neighbours makes columns depend on each other; this does not."""
    blind = X.copy()
    for column, known in zip(blind.T, observed.T, strict=True):
        if known.any():
            column[~known] = rng.choice(column[known], (~known).sum())
    return blind


def _reweighted(X: np.ndarray, weights: np.ndarray, source: np.ndarray) -> np.ndarray:
    """Replace each positive weight by its column's R² against the neighbours' mean."""
    used = weights > 0
    X, weights, source = X[:, used], weights.copy(), source[used]

    def pooled(cells: np.ndarray) -> np.ndarray:
        return np.bincount(source, cells.sum(axis=0))[source]

    for _ in range(_ROUNDS):
        neighbors = nearest_neighbors(X * weights[used], usual_neighbors(len(X)))[1]
        local = sum((X[rows] for rows in neighbors.T), np.zeros_like(X))
        size = np.sqrt(pooled(X**2) * pooled(local**2))
        weights[used] = np.maximum(pooled(X * local) / np.maximum(size, 1e-300), 0.03) ** 2
    return weights
