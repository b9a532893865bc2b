"""Which columns matter for the clusters, draw by draw."""

from typing import NamedTuple

import numpy as np
from scipy.special import chndtr

from bscc_models.clustering.consensus.bags import SHAPE_DIMENSIONS
from bscc_models.clustering.consensus.clouds import indicators
from bscc_models.clustering.consensus.source import Placed
from bscc_models.clustering.models.sparse import ratio_chances
from bscc_models.models.mixture_problem import RATIOS, RELEVANT


class Relevance(NamedTuple):
    """Each of the user's columns' mean relevance, and its probability of being selected."""

    relevance: np.ndarray
    chance: np.ndarray


def relevant_features(
    placed: Placed, labels: np.ndarray, source: np.ndarray, p: int, by_graph: bool
) -> Relevance:
    """Judge the ``p`` columns behind the placed ones for a partition of all the rows.

    The chance is the mixture's, given that partition, that the clusters' means vary by a tenth of
    the variance within them. Given g that is a noncentral χ². Relevance is the share of a column's
    variance that lies between clusters, adjusted for chance. Rings and spirals have equal means,
    so the structured columns count as they are where no means differ, or where they are few and
    the partition goes ``by_graph``.
    """
    labels = np.unique(labels[placed.sample.rows], return_inverse=True)[1]
    X, sizes = placed.points[placed.sample.rows], np.bincount(labels)
    (n, k), X = (len(X), len(sizes)), X - X.mean(axis=0)
    if k in (1, n):
        return Relevance(np.zeros(p), np.zeros(p))
    totals = np.bincount(source, np.einsum("ij,ij->j", X, X), p) + 1e-300
    between = np.bincount(source, (1 / sizes) @ (indicators(labels, k).T @ X) ** 2, p) / totals
    explained, chances = np.clip(1 - (1 - between) * (n - 1) / (n - k), 0, 1), np.zeros(p)
    kept, ratio = 1 - 1 / (1 + RATIOS * n / k), between / np.maximum(1 - between, 1e-3)
    small = chndtr(
        RELEVANT * n / kept[1:], k - 1, np.minimum(ratio[source, None], 2) * n * kept[1:]
    )
    chances[source] = np.sum(
        ratio_chances(placed.sample.table, labels)[:, 1:] * (1 - small), axis=1
    )

    carried = np.isin(np.arange(p), source[placed.metric.structured]) * totals
    carried *= (by_graph and np.count_nonzero(carried) <= SHAPE_DIMENSIONS) or chances.max() < 0.5
    shares = carried / max(carried.sum(), 1e-300)
    return Relevance(np.maximum(explained, shares), np.maximum(chances.round(9), shares > 0))
