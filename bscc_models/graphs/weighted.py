"""Neighbour graphs with the Gaussian-kernel weights of convex clustering."""

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist, squareform
from sklearn.metrics import pairwise_distances_argmin_min

from bscc_models._arrays import thinned
from bscc_models.graphs.graph import Graph
from bscc_models.graphs.neighbors import TREE_DIMENSIONS

FEW_ROWS = 1000  # with no more on one side, all pairs between two components are compared


def kernel_graph(X: np.ndarray, n_neighbors: int, phi: float | None, connect: bool) -> Graph:
    """Join each row of X (n, p) to its neighbours, with weights exp(−φ‖x_i − x_j‖²).

    With ``phi=None`` distances are measured in units of the two rows' own neighbour distances,
    which suits any scale and clusters of unequal density. With ``connect``, the shortest edges
    between neighbouring components are added, so that a path can end in one cluster.
    """
    graph = Graph.knn(X, n_neighbors)
    spacing = _spacing(graph, X)
    if connect and graph.n_edges:
        graph = Graph.from_edges(np.vstack([graph.edges, _bridges(graph, X)]), len(X))
    squares = graph.squared_gaps(X)
    if phi is None:
        relative = squares / spacing[graph.edges].prod(axis=1)
        weights = np.maximum(np.exp(-relative), 1e-3 / (1.0 + relative))
    else:
        weights = np.exp(-phi * squares)
    # The floor keeps every edge, and the Laplacian within the reach of float64.
    floor = max(1e-10 * weights.max(initial=0.0), 1e-100)
    return replace(graph, weights=np.maximum(weights, floor))


def _spacing(graph: Graph, X: np.ndarray) -> np.ndarray:
    """Return the root mean square length of each node's edges; never 0."""
    ends, squares = graph.edges.ravel(), graph.squared_gaps(X).repeat(2)
    degree = np.maximum(np.bincount(ends, minlength=len(X)), 1)
    spacing = np.sqrt(np.bincount(ends, squares, len(X)) / degree)
    return np.maximum(spacing, 1e-3 * (spacing.mean() or X.std() or 1.0))


def _bridges(graph: Graph, X: np.ndarray) -> np.ndarray:
    """Join components along a spanning tree of their centres, each pair by its closest rows."""
    components = graph.components()
    members = np.split(np.argsort(components), np.cumsum(np.bincount(components))[:-1])
    apart = pdist([X[rows].mean(axis=0) for rows in members])
    tree = minimum_spanning_tree(squareform(1.0 + apart / (apart.max(initial=0.0) or 1.0)))
    bridges = []
    for first, second in zip(*tree.nonzero(), strict=True):
        nearest, distance = _nearest(X[members[first]], X[members[second]])
        bridges.append(
            [members[first][distance.argmin()], members[second][nearest[distance.argmin()]]]
        )
    return np.array(bridges, dtype=np.int64).reshape(-1, 2)


def _nearest(points: np.ndarray, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each point's nearest row and its distance; any but the least may be infinite."""
    if min(len(points), len(among)) <= FEW_ROWS or points.shape[1] > TREE_DIMENSIONS:
        origin = among.mean(axis=0)  # these distances come from inner products
        return pairwise_distances_argmin_min(points - origin, among - origin)
    tree = KDTree(among)
    reach = tree.query(thinned(points, FEW_ROWS))[0].min()  # farther points cannot be the closest
    distance, nearest = tree.query(points, distance_upper_bound=1.001 * reach + 1e-100)
    return nearest, distance
