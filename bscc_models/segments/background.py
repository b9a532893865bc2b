"""The waves of which a smooth background is made."""

from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist

from bscc_models._arrays import thinned
from bscc_models.graphs.graph import Graph

RANGE = 0.2  # of the median distance between two nodes
_LANDMARKS_A_WAVE = 4


class Background(NamedTuple):
    """Centred waves (n_nodes, m) of mean square about 1, and their shares (m,) of the variance."""

    waves: np.ndarray
    spectrum: np.ndarray


def smooth_waves(graph: Graph, points: np.ndarray | None, most: int) -> Background:
    """Return the leading eigenvectors of the covariance exp(−distance / range) between nodes.

    Distance is that between the nodes' ``points``, or else the fewest edges. The eigenvectors are
    those of some landmark nodes, carried to the others by Nyström's formula.
    """
    marks = thinned(np.arange(graph.n_nodes), _LANDMARKS_A_WAVE * most)
    if points is None:
        distances = dijkstra(graph.adjacency(), indices=marks, unweighted=True).T
    else:
        distances = cdist(points, points[marks])
    between = distances[marks][np.isfinite(distances[marks]) & (distances[marks] > 0)]
    if not len(between):
        return Background(np.zeros((graph.n_nodes, 0)), np.zeros(0))
    covariance = np.exp(-distances / (RANGE * np.median(between)))
    variances, axes = linalg.eigh(covariance[marks])
    kept = np.flatnonzero(variances > 1e-8 * variances[-1])[::-1][:most]
    waves = covariance @ (axes[:, kept] / variances[kept]) * np.sqrt(len(marks))
    return Background(waves - waves.mean(axis=0), variances[kept] / variances[kept].sum())
