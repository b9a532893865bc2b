"""Rows, levels and nodes are matched by what they are called, not by where they stand."""

import networkx
import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from sklearn.metrics.pairwise import haversine_distances

from bscc_models import Graph, InputError, InputWarning
from bscc_models.estimators.encoding import Encoding, as_frame, categorical_columns
from bscc_models.graphs.convert import as_graph, graph_or_chain
from bscc_models.graphs.places import Places
from bscc_models.inputs.ids import aligned

pytestmark = pytest.mark.filterwarnings("error::bscc_models.InputWarning")
DAYS = pd.date_range("2020-01-30", periods=3)


def named_edges(graph, ids):
    return {frozenset((ids[i], ids[j])) for i, j in graph.edges}


@pytest.mark.parametrize(
    ("ids", "others"),
    [
        (list("abc"), list("cab")),
        ([1, 0, 2], [2, 1, 0]),
        (["01", "02", "03"], [3.0, 1.0, 2.0]),
        (DAYS, ["1 Feb 2020", "30 Jan 2020", "31 Jan 2020"]),
        ([("a", 1), ("a", 2), ("b", 1)], [("b", 1), ("a", 1), ("a", 2)]),
    ],
)
def test_values_follow_the_ids(ids, others):
    assert aligned(pd.Series([3, 1, 2], pd.Index(others)), pd.Index(ids)).tolist() == [1, 2, 3]


def test_ids_that_differ_are_listed_and_a_default_index_is_none():
    like = pd.Index(list("abc"))
    with pytest.raises(InputError, match=r"Only in the data: 'c'\. Only in w: 'd'"):
        aligned(pd.Series(0, list("abd")), like, "w")
    with pytest.raises(InputError, match=r"repeat \('a'\)"):
        aligned(pd.Series(0, list("aab")), pd.Index(list("aba")))
    assert aligned(pd.Series([3, 1, 2]), like).tolist() == [3, 1, 2]
    assert aligned(polars.Series([3, 1, 2]), pd.Index([2, 0, 1])).to_list() == [3, 1, 2]
    with pytest.warns(InputWarning, match="same row numbers"):
        assert aligned(pd.Series([3, 1, 2], [2, 0, 1]), pd.RangeIndex(3)).tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
        lambda frame: frame.astype({"plan": "category"}),
        lambda frame: frame.assign(day=DAYS.strftime("%d/%m/%Y"), code=["1.0", "2", "1"]),
        lambda frame: frame.assign(day=DAYS.date, code=[1.0, 2.0, 1.0]),
        pyarrow.Table.from_pandas,
        polars.from_pandas,
        lambda frame: polars.from_pandas(frame.astype({"plan": "category"})).lazy(),
    ],
)
def test_every_kind_of_frame_is_encoded_alike(convert):
    frame = pd.DataFrame({"x": [0.5, 1, 2], "plan": list("bab"), "code": [1, 2, 1], "day": DAYS})
    other = as_frame(convert(frame))[0]
    for fitted, new in [(frame, other), (other, frame)]:
        encoding = Encoding.of(fitted, list(frame), baseline=True, categorical="code")
        assert encoding.names == ["x", "plan=b", "code=2", "day"]
        expected = [[0.5, 1, 0, 18291], [1, 0, 1, 18292], [2, 1, 0, 18293]]
        assert encoding.transform(new).tolist() == expected


def test_levels_like_4_plus_are_categories_and_a_slip_is_not():
    columns = {"rooms": ["1", "2", "3", "4+"] * 5, "code": ["01", "02", "03", "X"] * 5}
    frame = pd.DataFrame({**columns, "slip": ["1", "2"] * 9 + ["3", "o"]})
    assert categorical_columns(frame) == ["rooms", "code"]
    encoding = Encoding.of(frame, ["code"], baseline=False)
    assert encoding.transform(pd.DataFrame({"code": [2]})).tolist() == [[0, 1, 0, 0]]
    with pytest.raises(InputError, match=r"'o' at row 19.*categorical="):
        Encoding.of(frame, ["slip"], baseline=False).transform(frame)


def test_a_graph_of_row_numbers_follows_a_reordered_index():
    index, path = pd.Index([2, 0, 3, 1]), networkx.Graph([(3, 2), (2, 1), (1, 0)])
    chain = named_edges(Graph.chain(4), range(4))
    for graph in (path, as_graph(path), Graph.knn(pd.DataFrame([0, 1, 3, 6]), 1)):
        with pytest.warns(InputWarning, match="same row numbers"):
            assert named_edges(as_graph(graph, 4, index), index) == chain
        for others in (None, pd.RangeIndex(4), pd.Index(list("wxyz")), pd.Index([0, 1, 2, 7])):
            assert named_edges(as_graph(graph, 4, others), range(4)) == chain


@pytest.mark.slow
def test_libpysal_graphs_of_a_sorted_frame_keep_their_rows():
    import geopandas
    import libpysal
    import shapely

    index = pd.Index([2, 0, 3, 1])
    squares = [shapely.box(k, 0, k + 1, 1) for k in index]
    frame = geopandas.GeoDataFrame(geometry=squares, index=index)
    chain = named_edges(Graph.chain(4), range(4))
    graphs = [libpysal.weights.Rook.from_dataframe(frame, use_index=use) for use in (False, True)]
    for graph in (*graphs, libpysal.graph.Graph.build_contiguity(frame)):
        for ids in (index, None):
            assert named_edges(as_graph(graph, 4, ids), index) == chain
    assert named_edges(as_graph(graph, 4, pd.RangeIndex(4)), range(4)) == chain


@pytest.mark.parametrize("graph", [None, Graph.chain(3)])
def test_a_chain_follows_the_dates(graph):
    assert graph_or_chain(graph, 3, DAYS).shape == (3,)
    with pytest.warns(InputWarning, match="not in order"):
        chain = graph_or_chain(graph, 3, DAYS[[1, 2, 0]])
    assert (chain.sequence.tolist(), chain.edges.tolist()) == ([2, 0, 1], [[0, 1], [0, 2]])


def test_a_missing_date_leaves_the_chain_and_dates_are_coordinates():
    with pytest.warns(InputWarning, match="row 1 is missing.*follows the rows"):
        assert graph_or_chain(None, 3, ["2020-02-01", None, "2020-01-01"]).shape == (3,)
    dates = pd.Series(["1 Jan 2020", "1 Jan 2021", "5 Jan 2020", "9 Jan 2021"])
    assert Graph.knn(dates, 1).edges.tolist() == [[0, 2], [1, 3]]


def test_a_product_matches_pairs_in_any_order():
    towns = Graph.from_edges([("york", "hull"), ("york", "leeds")], weights=[2, 3])
    product = Graph.product(towns, Graph.chain(4))
    expected = networkx.cartesian_product(
        networkx.Graph([("york", "hull"), ("york", "leeds")]),
        networkx.path_graph(range(1990, 1994)),
    )
    assert sorted(product.weights) == [1] * 9 + [2] * 4 + [3] * 4
    index = pd.MultiIndex.from_tuples(list(expected))[np.random.default_rng(0).permutation(12)]
    for ids in (index, index.swaplevel(), index.to_numpy()):
        assert named_edges(as_graph(product, 12, ids), index) == set(map(frozenset, expected.edges))
    with pytest.raises(InputError, match=f"lack or repeat .'{index[0][0]}', '{index[0][1]}'"):
        as_graph(product, 11, index[1:])
    with pytest.raises(InputError, match="Only in the data: 'ely'"):
        as_graph(product, 12, index.set_levels(["ely", "leeds", "york"], level=0))
    grid = Graph.product(Graph.lattice(2, 3), Graph.chain(4))
    np.testing.assert_array_equal(as_graph(grid, 24).edges, Graph.lattice(2, 3, 4).edges)


@pytest.mark.parametrize(
    ("low", "high"), [((-74, -55), (-70, -18)), ((170, 60), (190, 70)), ((-180, 85), (180, 90))]
)
def test_neighbours_are_the_nearest_on_the_globe(low, high):
    places = np.random.default_rng(0).uniform(low, high, (200, 2))
    places[:, 0] = (places[:, 0] + 180) % 360 - 180
    arcs = haversine_distances(np.radians(places[:, ::-1]))
    expected = Graph.from_neighbors(np.argsort(arcs)[:, 1:5]).edges
    frame = pd.DataFrame({"Latitude": places[:, 1], "lng": places[:, 0]})
    np.testing.assert_array_equal(Graph.knn(places, 4, metric="haversine").edges, expected)
    with pytest.warns(InputWarning, match="longitude and latitude"):
        np.testing.assert_array_equal(Graph.knn(frame, 4).edges, expected)
    np.testing.assert_array_equal(
        Graph.knn(frame, 4, "euclidean").edges, Graph.knn(places, 4).edges
    )
    fitted, nodes = Places.of(places, np.zeros(2, bool), (0, 1))
    graph = fitted.graph(4, categorical=False).renumbered(np.argsort(nodes), 200)
    np.testing.assert_array_equal(graph.edges, expected)
    np.testing.assert_array_equal(fitted.shares(places, 4).argmax(axis=1), nodes)
