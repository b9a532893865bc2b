"""Rows placed in a graph by some of their columns, and the placing of new rows."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from sklearn.neighbors import NearestNeighbors

from bscc_models.graphs.graph import Graph
from bscc_models.validation import constant_columns

MOST_CATEGORIES_JOINED = 200
SAME_UNITS = 10  # the ratio of spreads up to which columns are taken to share a unit


class Places(NamedTuple):
    """The distinct positions of fitted rows; each is one node.

    Attributes
    ----------
    origin, scale : ndarray of shape (g,)
        Numeric columns of like spread, such as coordinates, keep their proportions; others are
        standardised one by one. Indicator columns are left alone.
    points : ndarray of shape (n_nodes, g)
    """

    origin: np.ndarray
    scale: np.ndarray
    points: np.ndarray

    @classmethod
    def of(cls, positions: np.ndarray, indicators: np.ndarray) -> tuple["Places", np.ndarray]:
        """Return the places of (rows, g) positions, and each row's node."""
        origin, spread = positions.mean(axis=0), positions.std(axis=0)
        scale = np.where(indicators, 1.0, np.inf)
        if (varying := ~indicators & ~constant_columns(positions)).any():
            widths = spread[varying]
            scale[varying] = widths.max() if widths.max() < SAME_UNITS * widths.min() else widths
        points, nodes = np.unique((positions - origin) / scale, axis=0, return_inverse=True)
        return cls(origin, scale, points), nodes

    def graph(self, n_neighbors: int, categorical: bool) -> Graph:
        """Join each place to its nearest. Categories are all equally far apart: all are joined."""
        if categorical and len(self.points) <= MOST_CATEGORIES_JOINED:
            return Graph.complete(len(self.points))
        return Graph.knn(self.points, n_neighbors)

    def shares(self, positions: np.ndarray, n_neighbors: int) -> sparse.csr_array:
        """Weigh the nodes nearest each new row by inverse distance: (rows, n_nodes), rows sum to 1.

        A row at a fitted place gets that node alone.
        """
        k = min(n_neighbors, len(self.points))
        points = (positions - self.origin) / self.scale
        nearest = NearestNeighbors(n_neighbors=k).fit(self.points).kneighbors(points, None, False)
        distances = np.linalg.norm(points[:, None] - self.points[nearest], axis=2)
        same = distances < 1e-9
        weights = np.where(same.any(axis=1, keepdims=True), same, 1 / np.maximum(distances, 1e-9))
        weights /= weights.sum(axis=1, keepdims=True)
        entries = (weights.ravel(), nearest.ravel(), k * np.arange(len(points) + 1))
        return sparse.csr_array(entries, shape=(len(points), len(self.points)))
