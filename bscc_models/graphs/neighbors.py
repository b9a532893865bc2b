"""Nearest neighbours: exact while that is cheap, by random projection trees beyond."""

import numpy as np
from sklearn.neighbors import NearestNeighbors

_EXACT_ROWS = 8000
TREE_DIMENSIONS = 6  # up to here a k-d tree is exact in about n log n
_LEAF = 256
_TREES = 16


def nearest_neighbors(points: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Return distances and row numbers, each (n, min(k, n - 1)), the nearest first.

    A row is never its own neighbour, though its duplicates are.
    """
    n, dimensions = points.shape
    k = min(k, n - 1)
    if k < 1:
        return np.empty((n, 0)), np.empty((n, 0), dtype=np.int64)
    points = points - points.mean(axis=0)  # distances come from inner products
    if n <= _EXACT_ROWS or dimensions <= TREE_DIMENSIONS or 4 * k > _LEAF:
        return NearestNeighbors(n_neighbors=k).fit(points).kneighbors()
    rng = np.random.default_rng(0)
    squares, rows = _search_leaves(points, k, rng)
    for _ in range(_TREES - 1):
        more_squares, more_rows = _search_leaves(points, k, rng)
        more_squares[(more_rows[:, :, None] == rows[:, None, :]).any(axis=2)] = np.inf
        squares, rows = np.hstack([squares, more_squares]), np.hstack([rows, more_rows])
        best = np.argsort(squares, axis=1)[:, :k]
        squares, rows = np.take_along_axis(squares, best, 1), np.take_along_axis(rows, best, 1)
    return np.sqrt(np.maximum(squares, 0)), rows


def _search_leaves(
    points: np.ndarray, k: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Halve the rows along random directions, and search each leaf exactly."""
    squares, rows = np.empty((len(points), k)), np.empty((len(points), k), dtype=np.int64)
    pending = [np.arange(len(points))]
    while pending:
        members = pending.pop()
        block = points[members]
        if len(members) > _LEAF:
            first, second = block[rng.integers(len(members), size=2)]
            half = len(members) // 2
            pending += np.split(members[np.argpartition(block @ (first - second), half)], [half])
            continue
        norms = np.einsum("ij,ij->i", block, block)
        within = norms[:, None] + norms - 2 * block @ block.T
        np.fill_diagonal(within, np.inf)
        nearest = np.argpartition(within, k, axis=1)[:, :k]
        squares[members], rows[members] = np.take_along_axis(within, nearest, 1), members[nearest]
    return squares, rows
