"""The neighbour graph and the number of clusters, chosen together and without labels."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bscc_models.clustering.cuts import affinity, separations
from bscc_models.clustering.evidence import Pilot, fit_pilot
from bscc_models.clustering.spectrum import DENSE_ROWS
from bscc_models.graphs.graph import Graph
from bscc_models.graphs.neighbors import nearest_neighbors

MOST_CLUSTERS = 40


class Choice(NamedTuple):
    """A graph with its pilot, the number of clusters, and how well each number separates."""

    graph: Graph
    pilot: Pilot
    n_clusters: int
    separation: dict[int, float]


def neighbor_counts(n: int, points: np.ndarray | None = None) -> list[int]:
    """Return the graphs worth trying: thin ones follow filaments, thick ones average out noise.

    Points that spread over more than three dimensions get no thin graph, whose gaps would be
    chance. Those that do not get none so thick that it would bridge a small table's shapes.
    """
    if n > DENSE_ROWS:
        return [10]
    counts, most = [8, 14], max(3, n // 3)
    if points is not None:
        variances = np.linalg.svdvals(points) ** 2
        if variances.sum() ** 2 / (variances @ variances) <= 3.5:
            counts, most = [3, 5, 8, 14], max(3, n // 5)
    return sorted({min(k, most, n - 1) for k in counts})


def neighbor_graphs(points: np.ndarray, counts: list[int]) -> Iterator[Graph]:
    """Yield the neighbour graph of the distinct rows for each count.

    Copies of a row hang from it by one edge each. Otherwise they would be each other's only
    neighbours, and every repeated row would look like a cluster.
    """
    _, firsts, original = np.unique(points, axis=0, return_index=True, return_inverse=True)
    copies = np.column_stack([np.arange(len(points)), firsts[original]])
    neighbors = firsts[nearest_neighbors(points[firsts], max(counts))[1]]
    for k in counts:
        near = neighbors[:, :k]
        pairs = np.column_stack([firsts.repeat(near.shape[1]), near.ravel()])
        yield Graph.from_edges(np.vstack([pairs, copies]), len(points))


def choose(
    X: np.ndarray,
    graphs: list[Graph],
    feature_weights: np.ndarray | None,
    n_clusters: int | None,
    n_distinct: int,
) -> Choice:
    """Fit the pilot on each graph, and keep the graph and number that separate best.

    A graph with more pieces than there may be clusters is passed over, unless it is the last.
    Separations are divided by √K, since among many fine partitions one looks good by chance.
    """
    most = n_clusters or max(2, min(MOST_CLUSTERS, len(X) // 4, n_distinct))
    counts = [n_clusters] if n_clusters else list(range(2, most + 1))
    whole = [graph for graph in graphs if graph.components().max() < most] or graphs[-1:]
    choices = []
    for graph in whole:
        pilot = fit_pilot(X, graph, feature_weights)
        found = separations(graph.adjacency(affinity(pilot.edge_strength)), counts)
        best = max(found, key=lambda count: found[count] / np.sqrt(count))
        choices.append(Choice(graph, pilot, best, found))
    return max(choices, key=lambda c: c.separation[c.n_clusters] / np.sqrt(c.n_clusters))
