"""Rows that lie too far from the rest, and are too few, to be a cluster."""

import numpy as np
from sklearn.neighbors import NearestNeighbors

FAR = 3.0


def find_outliers(points: np.ndarray, sample: np.ndarray, n_clusters: int) -> np.ndarray:
    """Mark the rows that reach much further than others to find a small cluster's worth of rows.

    They must stand out among all rows, or the edge of a cloud would count, and among their
    neighbours, or a whole sparse cluster would. Neighbours are sought in the ``sample`` of rows.
    """
    least = int(np.clip(len(sample) // 50, 4, 15))
    if len(sample) < least * max(5, 2 * n_clusters):
        return np.zeros(len(points), dtype=bool)
    search = NearestNeighbors(n_neighbors=2 * least + 1).fit(points[sample])
    distances, neighbors = search.kneighbors(points)
    reach = distances[:, least]
    nearby = np.quantile(reach[sample][neighbors], 0.25, axis=1)
    usual = np.maximum(np.quantile(reach, 0.9), nearby)
    return (reach > FAR * usual) & (usual > 0)
