"""Which columns matter for the clusters, draw by draw."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from bscc_models.clustering.bags import SHAPE_DIMENSIONS
from bscc_models.clustering.mixture import indicators
from bscc_models.clustering.screening import LEVEL, discoveries

_LEAST_EXPLAINED = 0.05
_LEADING_SHARE = 0.1


class Relevance(NamedTuple):
    """Each of the user's columns' mean relevance, and the share of draws that select it."""

    relevance: np.ndarray
    chance: np.ndarray


def relevant_features(
    X: np.ndarray, labels: np.ndarray, structured: np.ndarray, source: np.ndarray, p: int
) -> Relevance:
    """Judge the ``p`` columns behind those of X for one partition; indicators count together.

    Relevance is the share of the column's own variance that lies between clusters, adjusted for
    chance. Rings and spirals have equal means. So where the structured columns are few, or no
    column's means differ, one that carries a tenth of their variance is selected too, with at
    least that share as its relevance.
    """
    labels = np.unique(labels, return_inverse=True)[1]
    n, sizes, X = len(X), np.bincount(labels), X - X.mean(axis=0)
    k = len(sizes)
    if k in (1, n):
        return Relevance(np.zeros(p), np.zeros(p))
    totals = np.bincount(source, np.einsum("ij,ij->j", X, X), p) + 1e-300
    squares = (1 / sizes) @ (indicators(labels, k).T @ X) ** 2
    between = np.minimum(np.bincount(source, squares, p) / totals, 1)
    explained = np.maximum(1 - (1 - between) * (n - 1) / (n - k), 0)
    freedom = np.maximum(np.bincount(source, minlength=p) - 1, 1)
    p_values = stats.beta.sf(between, freedom * (k - 1) / 2, freedom * (n - k) / 2)
    differs = discoveries(p_values, LEVEL) & (explained >= _LEAST_EXPLAINED)

    carried = np.isin(np.arange(p), source[structured]) * totals
    shares = carried / max(carried.sum(), 1e-300)
    shares *= np.count_nonzero(carried) <= SHAPE_DIMENSIONS or not differs.any()
    leading = shares >= _LEADING_SHARE
    return Relevance(np.maximum(explained, shares * leading), 1.0 * (differs | leading))
