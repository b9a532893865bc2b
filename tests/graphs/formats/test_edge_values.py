"""Weights, distances and declared sizes in graph files."""

import warnings

import pytest

from bscc_models import Graph, InputError, InputWarning

DISTANCES = "0 3 map id\n1 2 10\n2 1 10\n2 3 30\n3 2 30\n"
NEAR_BINDS_MORE = [4 / 3, 4 / 5]


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, name="graph.gwt", **options):
        (tmp_path / name).write_text(text)
        return Graph.read(tmp_path / name, **options)

    with warnings.catch_warnings(action="error", category=InputWarning):
        yield write_and_read


def test_what_may_be_distances_gets_a_warning_that_names_the_option(read):
    with pytest.warns(InputWarning, match="edge_values='distances'"):
        assert read(DISTANCES).weights.tolist() == [10, 30]
    assert read(DISTANCES, edge_values="weights").weights.tolist() == [10, 30]
    assert read(DISTANCES, edge_values="ignore").weights.tolist() == [1, 1]
    assert read(DISTANCES, edge_values="distances").weights == pytest.approx(NEAR_BINDS_MORE)


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (DISTANCES, "graph.gwt"),
        ("source,target,distance\n1,2,10\n2,3,30\n", "graph.csv"),
        ("area1,area2,dist_km\n1,2,0.01\n2,3,0.03\n", "graph.csv"),
    ],
)
def test_auto_takes_distances_as_distances_in_any_unit(read, text, name):
    graph = read(text, name, edge_values="auto", notes=(notes := []))
    assert graph.weights == pytest.approx(NEAR_BINDS_MORE)
    assert "as distances" in notes[0]


def test_points_at_no_distance_stay_neighbours(read):
    with pytest.warns(InputWarning, match="as distances"):
        assert read(DISTANCES.replace("10", "0")).weights.tolist() == [2, 1]


@pytest.mark.parametrize("edge_values", [None, "auto"])
@pytest.mark.parametrize(
    ("body", "name", "weights"),
    [
        ("1 2 0.9\n1 3 0\n2 3 0.1\n", "kernel.kwt", [0.9, 0.1]),
        ("1 1 1\n1 2 0.9\n1 3 0\n2 3 0.1\n", "kernel.gwt", [0.9, 0.1]),
        ("1 2 1\n2 1 0.5\n2 3 0.5\n3 2 1\n", "standardised.gwt", [0.75, 0.75]),
    ],
)
def test_weights_stay_weights(read, body, name, weights, edge_values):
    assert read(f"0 3 map id\n{body}", name, edge_values=edge_values).weights.tolist() == weights


@pytest.mark.parametrize("text", ["3 1 1 2 3 1 2 2 2 1 3", "3 1 1\n2 3\n1 2 2 2\n1\n3\n"])
def test_inla_is_free_in_its_line_breaks(read, text):
    graph = read(text, "map.graph")
    assert (graph.ids, graph.edges.tolist()) == (("1", "2", "3"), [[0, 1], [1, 2]])


@pytest.mark.parametrize(
    "text",
    [
        "0 99999999 map id\n1 2 1\n",
        "0 99999999999999999999 map id\n1 2 1\n",
        "%%MatrixMarket matrix coordinate pattern symmetric\n2000000000 2000000000 1\n2 1\n",
        "%%MatrixMarket matrix coordinate real general\n3 3 9000000000\n2 1 1\n",
        "%%MatrixMarket matrix array real general\n90000 90000\n1\n",
    ],
)
def test_a_header_that_declares_too_much_is_refused(read, text):
    with pytest.raises(InputError, match="limit"):
        read(text, "graph.txt")
