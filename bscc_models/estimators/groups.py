"""Rows that belong to one unit, such as a customer or a sample that was scanned several times.

The errors of a unit's m rows are taken to have one correlation ρ. The unit is then worth
m / (1 + (m - 1)ρ) independent rows (Kish's design effect), and each row's log-likelihood is
weighted to match: a unit counts once if its rows err alike, and in full if they do not.
"""

from typing import Any

import numpy as np
from scipy import sparse, stats
from scipy.sparse.csgraph import connected_components

from bscc_models._arrays import group_means
from bscc_models.errors import warn
from bscc_models.graphs.neighbors import nearest_neighbors

_FEWEST_UNITS = 8
_FEWEST_COLUMNS = 5  # in fewer, neighbours are so near that a rounded response ties them
_MORE_TIES = 4  # times as many nearest neighbours with the same response as with the next
_LARGEST_SET = 40  # of distinct rows that are near-equal
_EMPTIER = 100.0  # the ball that reaches the next row, over the one that holds a set, in volume
_FALSE_ALARM = 1e-3
_ALIKE, _SAME = 0.8, 0.01  # differences within units over those between neighbours, squared


def find_groups(keys: np.ndarray, values: np.ndarray) -> np.ndarray | None:
    """Return each row's unit if the rows repeat, or else None.

    Rows of near-equal ``keys`` (n, k) are one unit if their ``values`` (n, d) are more alike than
    those of neighbouring units. A few large sets are the levels of a design, and no units, unless
    their values repeat too.
    """
    if not keys.size:
        return None
    points, sets = np.unique(keys, axis=0, return_inverse=True)
    sets = _tight_sets(points)[sets]
    sizes = np.bincount(sets)
    if not _matter(sets):
        return None
    means = group_means(values.T, sets).T
    scatter = np.bincount(sets, np.sum((values - means[sets]) ** 2, axis=1))
    own = np.flatnonzero(sizes > 1)
    other = nearest_neighbors(group_means(keys.T, sets).T, 1)[1][own, 0]
    within = 2 * scatter.sum() / (len(sets) - len(sizes))
    spread = scatter / sizes
    between = np.mean(
        np.sum((means[own] - means[other]) ** 2, axis=1) + spread[own] + spread[other]
    )
    chance = stats.f.isf(_FALSE_ALARM, len(own), len(sets) - len(sizes))
    most = _ALIKE if len(sizes) >= sizes.mean() else _SAME
    return sets if within < between * min(most, 1 / chance) else None


def repeated_scans(X: np.ndarray, y: np.ndarray) -> np.ndarray | None:
    """Return the units of a regression: near-equal rows, or like rows with one response."""
    spread = X.std(axis=0)
    X = (X - X.mean(axis=0))[:, spread > 0] / spread[spread > 0]
    if not X.size:
        return None
    found = _tied_neighbors(X, y), find_groups(X, y[:, None])
    return min((each for each in found if each is not None), key=np.max, default=None)


def settle_groups(given: Any, find: Any, how: str) -> np.ndarray | None:
    """Return the ``groups`` of `Rows`, or those that ``find()`` does with a note; None if none."""
    if given is not None:
        return None if given is False or given.max() + 1 == len(given) else given
    if (found := find()) is not None:
        warn(
            f"Rows repeat: the {len(found):,} rows seem to come from {found.max() + 1:,} units, as "
            f"{how}. Each unit is kept whole in the folds, and intervals allow for the repeats. "
            "Name the units with groups= (--groups), or pass groups=False (--groups none)."
        )
    return found


def error_correlation(errors: np.ndarray, groups: np.ndarray, weights: Any = None) -> float:
    """Return the correlation, from 0 to 1, of (..., n) errors between two rows of one unit."""
    counts = _counts(weights, len(groups))
    errors = np.atleast_2d(errors)
    errors = errors - np.average(errors, axis=1, weights=counts)[:, None]
    sizes, members = np.bincount(groups, counts), _members(groups, counts)
    sums, squares = members @ errors.T, members @ errors.T**2
    total = np.sum((sizes - 1).clip(0) @ squares)
    return float(np.clip(np.sum(sums**2 - squares) / total, 0, 1)) if total > 0 else 1.0


def independence(groups: np.ndarray, correlation: float, weights: Any = None) -> np.ndarray:
    """Return the share of an independent row that each row is worth."""
    sizes = np.bincount(groups, _counts(weights, len(groups)))
    return 1 / (1 + (sizes[groups] - 1).clip(0) * correlation)


def describe_groups(model: Any) -> list[str]:
    """Return a report's sentence on the units, if the fit has any."""
    if (groups := getattr(model, "groups_", None)) is None:
        return []
    groups, correlation = groups[groups >= 0], model.group_correlation_
    return [
        f"The {len(groups):,} rows come from {groups.max() + 1:,} units, which are held out whole. "
        f"Errors within a unit have a correlation of {correlation:.2f}, so the rows count as about "
        f"{independence(groups, correlation).sum():,.0f} independent ones."
    ]


def _counts(weights: np.ndarray | None, n: int) -> np.ndarray:
    """Whole weights count rows, and others only weigh them."""
    if weights is None:
        return np.ones(n)
    return 1.0 * (weights > 0) if (weights % 1).any() else weights


def _members(groups: np.ndarray, counts: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((counts, (groups, np.arange(len(groups)))))


def _matter(units: np.ndarray) -> bool:
    """Whether there are enough units to hold some out, and more repeats than a stray few."""
    count = units.max() + 1
    return count >= _FEWEST_UNITS and len(units) - count >= max(_FEWEST_UNITS, len(units) / 20)


def _tied_neighbors(X: np.ndarray, y: np.ndarray) -> np.ndarray | None:
    """Join neighbouring rows that have exactly one response, as noisy scans of a sample do.

    Rounding also makes such ties, but about as many neighbours then have the next value.
    """
    _, rank, sizes = np.unique(y, return_inverse=True, return_counts=True)
    if X.shape[1] < _FEWEST_COLUMNS or not _matter(rank):
        return None
    nearest = nearest_neighbors(X, min(sizes.max() - 1, _LARGEST_SET))[1]
    steps = np.abs(rank[nearest] - rank[:, None])
    if np.sum(steps[:, 0] == 0) < _MORE_TIES * (np.sum(steps[:, 0] == 1) + 2):
        return None
    row, place = np.nonzero((steps == 0) & (np.arange(steps.shape[1]) < sizes[rank, None] - 1))
    links = sparse.csr_array((np.ones(len(row)), (row, nearest[row, place])), (len(y), len(y)))
    units = connected_components(links, directed=False)[1]
    return units if _matter(units) and units.max() < 2 * len(sizes) else None


def _tight_sets(points: np.ndarray) -> np.ndarray:
    """Label the sets of points that lie much nearer to each other than to any other point."""
    n, dimensions = points.shape
    if (k := min(_LARGEST_SET, n // 4)) < 2:
        return np.arange(n)
    distances, nearest = nearest_neighbors(points, k)
    ratio = max(2.0, _EMPTIER ** (1 / dimensions))
    gaps = distances[:, 1:] > ratio * distances[:, :-1]
    counts = np.where(gaps.any(axis=1), k - 1 - gaps[:, ::-1].argmax(axis=1), 0)
    row, place = np.nonzero(np.arange(k) < counts[:, None])
    links = sparse.csr_array((np.ones(len(row)), (row, nearest[row, place])), (n, n))
    return connected_components(links.multiply(links.T), directed=False)[1]
