"""The graph type, its builders, and graphs from other libraries."""

import networkx
import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

from bscc_models import Graph, InputError, InputWarning, validation
from bscc_models.graphs import neighbors
from bscc_models.graphs.convert import as_graph


def test_lattices_are_row_major():
    expected = [[0, 1], [0, 3], [1, 2], [1, 4], [2, 5], [3, 4], [4, 5]]
    assert Graph.lattice(2, 3).edges.tolist() == expected
    assert Graph.lattice(3, 4, 5).n_edges == 2 * 20 + 3 * 15 + 4 * 12
    assert Graph.chain(3).edges.tolist() == [[0, 1], [1, 2]]
    assert (Graph.chain(1).n_edges, Graph.complete(5).n_edges) == (0, 10)


def test_repeated_one_way_and_looping_edges_become_one_undirected_edge():
    graph = Graph.from_edges([(1, 0), (0, 1), (2, 2), (3, 2)], n_nodes=5, weights=[1, 3, 9, 4])
    assert (graph.edges.tolist(), graph.weights.tolist()) == ([[0, 1], [2, 3]], [2, 4])
    assert graph.components().tolist() == [0, 0, 1, 1, 2]


def test_the_laplacian_is_the_weighted_square_of_the_incidence_matrix():
    graph = Graph.from_edges([(0, 1), (1, 2), (0, 2)], weights=[1, 2, 3])
    incidence = graph.incidence().toarray()
    np.testing.assert_allclose(graph.laplacian().toarray(), incidence.T * graph.weights @ incidence)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Graph.from_edges([(0, 1), (1, 2)], weights=[1, -1]), "edge 1–2 has weight -1"),
        (lambda: Graph.from_edges([("a", "b")], weights=[np.nan]), "edge a–b has weight nan"),
        (lambda: Graph.from_edges([(0, 5)], n_nodes=3), r"\(0, 5\) leaves the 3 nodes"),
        (lambda: Graph.lattice(0, 3), "positive whole sizes"),
        (lambda: Graph.knn([[0.0], [np.nan]], 1), "Row 1"),
        (lambda: as_graph(Graph.chain(4), 5), "4 nodes but the data have 5"),
        (lambda: as_graph(sparse.eye_array(2, 3)), "square"),
        (lambda: as_graph(3.5), "cannot be a float"),
    ],
)
def test_bad_graphs_are_refused_by_name(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_a_complete_graph_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr(validation, "available_memory", lambda: 2e9)
    with pytest.raises(InputError, match=r"100,000 nodes needs about 240.0 GB.*Graph.knn"):
        Graph.complete(100_000)


def test_a_duplicate_row_is_a_neighbour_but_a_row_is_not_its_own():
    graph = Graph.knn([[0.0], [0.0], [5.0], [5.0]], 1)
    assert graph.edges.tolist() == [[0, 1], [2, 3]]


def test_projection_trees_find_most_true_neighbours(monkeypatch):
    monkeypatch.setattr(neighbors, "_EXACT_ROWS", 100)
    points = np.random.default_rng(0).normal(size=(1500, 10))
    distances, rows = neighbors.nearest_neighbors(points, 5)
    exact = cdist(points, points) + np.diag(np.full(1500, np.inf))
    np.testing.assert_allclose(distances, np.take_along_axis(exact, rows, 1))
    assert all(len(set(row)) == 5 for row in rows)
    assert np.mean(distances <= np.sort(exact, axis=1)[:, 4:5] + 1e-9) > 0.95


@pytest.mark.slow
def test_other_libraries_graphs_are_matched_by_id():
    import libpysal

    lists = {"b": ["a", "c"], "a": ["b"], "c": ["b"]}
    weights = libpysal.weights.W(lists)
    for graph in (networkx.Graph(lists), weights, libpysal.graph.Graph.from_W(weights)):
        assert as_graph(graph, 3, ["a", "c", "b"]).edges.tolist() == [[0, 2], [1, 2]]


def named(*edges):
    return Graph.from_edges([edge.split("-") for edge in edges])


@pytest.mark.parametrize(
    ("graph", "ids"),
    [
        (named("b-c", "a-b"), ["a", "c", "b"]),
        (named("B-C", "A-B"), ["a", "c", "b"]),
        (named("1002-1003", "1001-1002"), ["01001", "01003", "01002"]),
        (named("1-2", "2-3"), [0, 2, 1]),
        (named("0-1", "1-2"), [1, 3, 2]),
        (named("3-2", "1-3"), ["ann", "bo", "cy"]),
        (named("3-2", "1-3"), None),
        (Graph.from_edges([(0, 2), (1, 2)]), [2, 1, 0]),
    ],
)
def test_nodes_are_matched_to_the_data(graph, ids):
    assert as_graph(graph, 3, ids).edges.tolist() == [[0, 2], [1, 2]]


@pytest.mark.parametrize(
    ("graph", "ids", "message"),
    [
        (named("a-b", "b-c"), ["a", "b", "d"], "Only in the graph: 'c'. Only in the data: 'd'"),
        (named("a-b", "b-c"), ["x", "y", "z"], "do not match"),
        (named("a-b", "b-c"), ["a", "b", "b"], r"ids repeat \('b'\)"),
        (named("a-b", "b-c"), None, "the data have no ids"),
        (named("a-b"), ["a", "b", "c", "d"], "2 nodes but the data have 4.*'c' and 'd'"),
        (named("0-1"), None, "2 nodes but the data have 3"),
    ],
)
def test_nodes_that_do_not_match_are_listed(graph, ids, message):
    with pytest.raises(InputError, match=message):
        as_graph(graph, len(ids or "abc"), ids)


def test_a_node_that_an_edge_list_cannot_name_is_kept_as_an_island():
    with pytest.warns(InputWarning, match="islands: 'x'"):
        graph = as_graph(named("a-b", "b-c"), 4, ["a", "x", "b", "c"])
    assert graph.components().tolist() == [0, 1, 0, 0]
