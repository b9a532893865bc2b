"""Where to look for clusters that live in a few columns. No hint changes the posterior."""

import warnings

import numpy as np
from scipy import stats
from scipy.cluster.vq import kmeans2

_SHARES = (1.0, 0.2, 0.05, 0.02)  # of the columns, the most correlated first
_COUNTS = (3, 4, 6)  # of clusters, on one, two and three principal axes
_FEWEST_COLUMNS = 6
_ROWS, _BLOCK = 256, 1000


def search_hints(X: np.ndarray, count: int | None, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's chance to start a split, and partitions to start chains from.

    Splits favour the columns that are most like others, and those whose tails are lightest. The
    partitions are too fine unless the ``count`` is given, since merging is the easier way to go.
    """
    scores = (X - X.mean(axis=0)) / (X.std(axis=0) + 1e-150)
    n = len(some := scores[:: -(-len(X) // _ROWS)].astype(np.float32))
    parts = np.array_split(some, -(-X.shape[1] // _BLOCK), axis=1)
    alike = np.concatenate([np.square(np.square(part.T @ some / n)).sum(axis=1) for part in parts])
    alike -= np.mean(some**2, axis=0) ** 4
    squares = scores**2
    parted = np.mean(squares * scores, axis=0) ** 2 - np.mean(squares**2, axis=0)
    chances = stats.rankdata(-alike) ** -1.0 + 0.5 * stats.rankdata(-parted) ** -1.5

    starts, rng = [], np.random.default_rng(0)
    for share in _SHARES:
        size = max(round(share * len(alike)), _FEWEST_COLUMNS)
        for width, k in enumerate(_COUNTS, 1):
            points = _sparse_axes(scores, np.argsort(-alike)[:size], width)
            starts.append(_k_means(points, min(count or k, most, len(X)), rng))
    return chances / chances.sum(), np.array(starts, int)


def _sparse_axes(X: np.ndarray, best: np.ndarray, width: int) -> np.ndarray:
    """Return the rows on the leading axes of the ``best`` columns, and then of their like."""
    for _ in range(3 if len(best) < X.shape[1] else 1):
        own = X[:, best]
        basis = own @ np.random.default_rng(0).normal(size=(len(best), width + 10))
        for _ in range(2):  # of power iteration
            basis = np.linalg.qr(own @ (own.T @ basis))[0]
        turn, spreads, _ = np.linalg.svd(basis.T @ own, full_matrices=False)
        axes, spreads = basis @ turn[:, :width], spreads[:width]
        best = np.argsort(-np.square(axes.T @ X).sum(axis=0))[: len(best)]
    return axes * spreads


def _k_means(points: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):  # of empty clusters, which do no harm
        fits = [kmeans2(points, size, minit="points", seed=rng) for _ in range(4)]
    return min(fits, key=lambda fit: np.square(points - fit[0][fit[1]]).sum())[1]
