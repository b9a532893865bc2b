"""Bags: the table with its rows and columns reweighted, each with its own axes and graph."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from sklearn.utils.extmath import randomized_svd

from bscc_models.graphs.graph import Graph
from bscc_models.graphs.neighbors import nearest_neighbors

SHAPE_DIMENSIONS = 3
_FEWEST_AXES, MOST_AXES = 5, 30
_LATTICE_COLUMNS = 24  # with more, rounded rows seldom tie, and need less spreading
_EXACT_AXES = 300  # rows or columns, up to which all principal axes are found


class Source(NamedTuple):
    """What bags are drawn from: m rows, in the columns that count.

    Attributes
    ----------
    points, missing : (m, p)
    weights, steps : (p,)
        The metric, and the step that each column is rounded to.
    donors : (rows with missing cells, ·)
        Similar rows, whose cells may stand in.
    """

    points: np.ndarray
    missing: np.ndarray
    weights: np.ndarray
    steps: np.ndarray
    donors: np.ndarray


class Bag(NamedTuple):
    """One reweighting of the m rows.

    Attributes
    ----------
    points : (m, d)
        Every row on the bag's principal axes.
    rows, weights : (r,)
        The rows in the bag, and how much each counts.
    unrounded : (r, d)
        Those rows, with rounded values spread over their step.
    graph : Graph
        On the r rows.
    trust : (n_edges,)
        How far each edge agrees with the rows around it.
    n_neighbors : int
        0 if the graph is not the bag's own.
    """

    points: np.ndarray
    rows: np.ndarray
    weights: np.ndarray
    unrounded: np.ndarray
    graph: Graph
    trust: np.ndarray
    n_neighbors: int


def draw_bags(
    source: Source, count: int, n_neighbors: int | None, least: int, rng: np.random.Generator
) -> list[Bag]:
    """Draw bags of one size, ``least`` rows or more, each with a neighbour graph of its own.

    The subsample and the weights together vary an estimate about as much as a new sample would.
    In two or three dimensions more rows are kept, since leaving them out breaks thin shapes.
    """
    m, p = source.points.shape
    size = m if m < 10 else int(np.ceil(m * (0.9 if p <= SHAPE_DIMENSIONS or m < 50 else 0.8)))
    size = max(size, min(least, m))
    counts = np.linspace(*neighbor_range(m), count).round().astype(int)
    bags = []
    for n_axes, k in zip(_axis_counts(count, rng), counts, strict=True):
        rows = np.sort(rng.choice(m, size, replace=False))
        points, unrounded = _reweighted(source, rows, n_axes, rng)
        neighbors = nearest_neighbors(unrounded, n_neighbors or k)[1]
        graph = Graph.from_neighbors(neighbors)
        trust = _shared_neighbors(graph, neighbors) * _alignment(graph, neighbors, unrounded)
        weights = _row_weights(size, m, rng)
        bags.append(Bag(points, rows, weights, unrounded, graph, trust, neighbors.shape[1]))
    return bags


def bags_on_graph(source: Source, count: int, graph: Graph, rng: np.random.Generator) -> list[Bag]:
    """Draw bags that all have one graph. They keep every row, and its edges bear its weight."""
    rows, bags = np.arange(len(source.points)), []
    for n_axes in _axis_counts(count, rng):
        points, unrounded = _reweighted(source, rows, n_axes, rng)
        weights = _row_weights(len(rows), len(rows), rng)
        trust = np.sqrt(weights[graph.edges].prod(axis=1))
        bags.append(Bag(points, rows, weights, unrounded, graph, trust, 0))
    return bags


def neighbor_range(n: int) -> tuple[int, int]:
    """Return the fewest and most neighbours. Chance gaps grow as log n, and must be bridged."""
    most = int(min(round(2 * np.log(n)), max(n // 6, 3), n - 1))
    return max(most // 2, min(2, most)), most


def principal_axes(X: np.ndarray, count: int) -> np.ndarray:
    """Return up to ``count`` leading directions of centred rows, as columns."""
    if min(X.shape) > _EXACT_AXES:
        _, spread, axes = randomized_svd(X.astype(np.float32), count, n_iter=2, random_state=0)
        return axes[spread > 1e-5 * spread[0]].T.astype(float)
    tall = len(X) >= X.shape[1]
    values, vectors = linalg.eigh(X.T @ X if tall else X @ X.T, driver="evd")
    kept = np.flatnonzero(values >= 1e-10 * values[-1])[::-1][:count]
    return vectors[:, kept] if tall else X.T @ vectors[:, kept] / np.sqrt(values[kept] + 1e-300)


def _axis_counts(count: int, rng: np.random.Generator) -> np.ndarray:
    return rng.permutation(np.geomspace(_FEWEST_AXES, MOST_AXES, count).round().astype(int))


def _row_weights(size: int, m: int, rng: np.random.Generator) -> np.ndarray:
    weights = rng.gamma(2, size=size)
    return weights * m / weights.sum()


def _reweighted(
    source: Source, rows: np.ndarray, n_axes: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return all rows, and the bag's unrounded ones, on the axes of a metric drawn at random."""
    X, p = source.points.copy(), source.points.shape[1]
    gappy = np.flatnonzero(source.missing.any(axis=1))
    donors = source.donors[
        np.arange(len(gappy)), rng.integers(source.donors.shape[1], size=len(gappy))
    ]
    X[gappy] = np.where(source.missing[gappy], X[donors], X[gappy])
    weights = source.weights ** rng.uniform(0.25, 1) * np.sqrt(
        rng.gamma(max(4, 60 / p**1.5), size=p)
    )
    X = (X - X.mean(axis=0)) * weights
    axes = principal_axes(X, n_axes)
    points, rounded = X @ axes, np.flatnonzero(source.steps)
    shifts = rng.uniform(-0.5, 0.5, (len(rows), len(rounded)))
    shifts *= min(1.0, np.sqrt(_LATTICE_COLUMNS / p))
    unrounded = points[rows] + shifts @ (axes * (source.steps * weights)[:, None])[rounded]
    spread = points.std() or 1.0
    return points / spread, unrounded / spread


def _shared_neighbors(graph: Graph, neighbors: np.ndarray) -> np.ndarray:
    """Return the Jaccard index of the neighbourhoods at each edge's ends."""
    n, k = len(neighbors), neighbors.shape[1] + 1
    members = np.column_stack([np.arange(n), neighbors]).ravel()
    near = sparse.csr_array((np.ones(n * k), members, k * np.arange(n + 1)), shape=(n, n))
    shared = near[graph.edges[:, 0]].multiply(near[graph.edges[:, 1]]).sum(axis=1)
    return shared / (2 * k - shared)


def _alignment(graph: Graph, neighbors: np.ndarray, points: np.ndarray) -> np.ndarray | float:
    """Return about 1 for each edge, but less if it leaves a filament or a sheet sideways."""
    if not 1 < points.shape[1] <= SHAPE_DIMENSIONS:
        return 1.0
    nearest = neighbors[:, : max(4, neighbors.shape[1] // 2)]
    local = points[np.column_stack([np.arange(len(points)), nearest])]
    local -= local.mean(axis=1, keepdims=True)
    variances, axes = np.linalg.eigh(local.swapaxes(1, 2) @ local)
    widths = np.minimum(10 * variances / (variances[:, -1:] + 1e-300) + 0.01, 1)
    steps = np.subtract(*points[graph.edges.T])
    steps /= np.linalg.norm(steps, axis=1, keepdims=True) + 1e-300
    first, second = (
        np.maximum((np.einsum("ed,edk->ek", steps, axes[end]) ** 2 / widths[end]).sum(axis=1), 1)
        for end in graph.edges.T
    )
    return 1 / (first * second)
