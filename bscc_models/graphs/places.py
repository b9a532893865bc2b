"""Rows placed in a graph by some of their columns, and the placing of new rows."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from sklearn.neighbors import NearestNeighbors

from bscc_models.graphs.graph import Graph
from bscc_models.graphs.sphere import flat_map, on_sphere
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
    lon_lat : pair of int, optional
        The columns of longitude and latitude. Three coordinates in space, which share one scale,
        then take their place at the front, so that the arrays above have g + 1 columns.
    """

    origin: np.ndarray
    scale: np.ndarray
    points: np.ndarray
    lon_lat: tuple[int, int] | None = None

    @classmethod
    def of(
        cls,
        positions: np.ndarray,
        indicators: np.ndarray,
        lon_lat: tuple[int, int] | None = None,
        weights: np.ndarray | None = None,
    ) -> tuple["Places", np.ndarray]:
        """Return the places of (rows, g) positions, and each row's node."""
        positions = _in_space(positions, lon_lat)
        origin = np.average(positions, axis=0, weights=weights)
        spread = np.sqrt(np.average((positions - origin) ** 2, axis=0, weights=weights))
        varying = ~constant_columns(positions)
        if lon_lat:
            indicators = np.r_[[False] * 3, np.delete(indicators, lon_lat)]
            spread[:3], varying[:3] = spread[:3].max(), varying[:3].any()
        scale = np.where(indicators, 1.0, np.inf)
        if (varying := varying & ~indicators).any():
            widths = spread[varying]
            alike = not lon_lat and widths.max() < SAME_UNITS * widths.min()
            scale[varying] = widths.max() if alike else widths
        points, nodes = np.unique((positions - origin) / scale, axis=0, return_inverse=True)
        return cls(origin, scale, points, lon_lat), nodes

    def plane(self) -> np.ndarray:
        """Return where to draw each place: on a map, or by its first two columns."""
        restored = self.origin + self.points * np.where(np.isinf(self.scale), 0.0, self.scale)
        return flat_map(restored[:, :3]) if self.lon_lat else restored[:, :2]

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
        points = (_in_space(positions, self.lon_lat) - self.origin) / self.scale
        nearest = NearestNeighbors(n_neighbors=k).fit(self.points).kneighbors(points, None, False)
        distances = np.linalg.norm(points[:, None] - self.points[nearest], axis=2)
        same = distances < 1e-9
        weights = np.where(same.any(axis=1, keepdims=True), same, 1 / np.maximum(distances, 1e-9))
        weights /= weights.sum(axis=1, keepdims=True)
        entries = (weights.ravel(), nearest.ravel(), k * np.arange(len(points) + 1))
        return sparse.csr_array(entries, shape=(len(points), len(self.points)))


def _in_space(positions: np.ndarray, lon_lat: tuple[int, int] | None) -> np.ndarray:
    if not lon_lat:
        return positions
    return np.hstack([on_sphere(*positions[:, lon_lat].T), np.delete(positions, lon_lat, axis=1)])
