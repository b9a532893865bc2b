"""Which columns matter for the clusters that were found."""

import numpy as np
from scipy import stats

from bscc_models._arrays import group_means
from bscc_models.clustering.screening import LEVEL, discoveries

_LEAST_EXPLAINED = 0.05
_LEADING_SHARE = 0.1


def relevant_features(
    X: np.ndarray, labels: np.ndarray, structured: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each centred column's relevance in [0, 1], and whether it is selected.

    Relevance is the share of the column's own variance that lies between clusters, adjusted for
    chance. Rings and spirals have equal means, so a column that carries a tenth or more of the
    structured columns' variance is selected too, with at least that share as its relevance.
    """
    (n, p), sizes, X = X.shape, np.bincount(labels), np.nan_to_num(X)
    k = len(sizes)
    if k in (1, n):
        return np.zeros(p), np.zeros(p, dtype=bool)
    totals = (X**2).sum(axis=0)
    between = np.minimum(group_means(X.T, labels) ** 2 @ sizes / totals, 1)
    explained = np.maximum(1 - (1 - between) * (n - 1) / (n - k), 0)
    p_values = stats.beta.sf(between, (k - 1) / 2, (n - k) / 2)
    differs = discoveries(p_values, LEVEL) & (explained >= _LEAST_EXPLAINED)

    shares = structured * totals / max(structured @ totals, 1e-300)
    leading = shares >= _LEADING_SHARE
    return np.maximum(explained, shares * leading), differs | leading
