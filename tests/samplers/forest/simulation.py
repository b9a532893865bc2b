"""Draws from the spanning-forest prior in plain NumPy, for joint-distribution tests."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components


def lattice_edges(side):
    grid = np.arange(side * side).reshape(side, side)
    pairs = (grid[:, :-1], grid[:, 1:]), (grid[:-1], grid[1:])
    return np.concatenate([np.column_stack([a.ravel(), b.ravel()]) for a, b in pairs])


def pieces(n_nodes, edges):
    """Label the connected components."""
    matrix = coo_array((np.ones(len(edges)), tuple(edges.T)), shape=(n_nodes, n_nodes))
    return connected_components(matrix, directed=False)[1]


def prior_partitions(rng, edges, c, count):
    """Cut uniform spanning trees of a connected graph, which Aldous and Broder's walk draws."""
    n_nodes = edges.max() + 1
    both = np.concatenate([edges, edges[:, ::-1]])
    both = both[np.argsort(both[:, 0], kind="stable")]
    first, degree = np.searchsorted(both[:, 0], np.arange(n_nodes)), np.bincount(both[:, 0])
    came_from, at, rows = np.full((count, n_nodes), -1), np.zeros(count, int), np.arange(count)
    came_from[:, 0] = 0
    while (came_from < 0).any():
        to = both[first[at] + rng.integers(degree[at]), 1]
        came_from[rows, to] = np.where(came_from[rows, to] < 0, at, came_from[rows, to])
        at = to
    chances = (1 - c) ** np.arange(n_nodes)
    partitions = []
    for parent in came_from:
        n_cuts = rng.choice(n_nodes, p=chances / chances.sum())
        kept = rng.permutation(np.arange(1, n_nodes))[n_cuts:]
        partitions.append(pieces(n_nodes, np.column_stack([kept, parent[kept]])))
    return np.array(partitions, np.int32)


def partition_statistics(labels, edges):
    """Return the number of regions, the boundary's length, the largest size and the lone nodes."""
    sizes = np.array([np.bincount(row, minlength=len(row)) for row in labels])
    boundary = (labels[:, edges[:, 0]] != labels[:, edges[:, 1]]).sum(axis=1)
    return np.column_stack([(sizes > 0).sum(1), boundary, sizes.max(1), (sizes == 1).sum(1)])
