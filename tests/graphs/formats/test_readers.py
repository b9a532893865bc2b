"""Every format of one graph reads as that graph."""

import io
import json
from contextlib import suppress

import networkx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import mmwrite

from bscc_models import Graph, InputError, InputWarning, read_table
from bscc_models.graphs.convert import as_graph

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=25)


def pairs(graph):
    return {frozenset((graph.ids[i], graph.ids[j])) for i, j in graph.edges}


def gal(graph):
    records = (f"{v} {len(graph[v])}\n{' '.join(map(str, graph[v]))}\n" for v in graph)
    return f"0 {len(graph)} map ID\n" + "".join(records)


def inla(graph):
    records = (f"{v} {len(graph[v])} {' '.join(map(str, graph[v]))}\n" for v in graph)
    return f"{len(graph)}\n" + "".join(records)


def gwt(graph):
    return f"0 {len(graph)} map ID\n" + "".join(f"{u} {v} 1\n" for u, v in graph.edges)


def geobugs(graph):
    first = min(graph)
    counts = ", ".join(str(len(graph[v])) for v in sorted(graph))
    listed = ", ".join(str(u - first + 1) for v in sorted(graph) for u in graph[v])
    return f"list(num = c({counts}),\nadj = c({listed}))"


def matrix_market(graph):
    text = io.BytesIO()
    mmwrite(text, networkx.to_scipy_sparse_array(graph, sorted(graph)))
    return text.getvalue().decode()


def edge_list(graph, header="", separator=",", weight=()):
    edges = [*graph.edges, *((v, v) for v in networkx.isolates(graph))]
    return header + "".join(separator.join(map(str, (*e, *weight))) + "\n" for e in edges)


WRITERS = {
    "gal": gal,
    "inla": inla,
    "gwt": gwt,
    "geobugs": geobugs,
    "mtx": matrix_market,
    "graphml": lambda graph: "\n".join(networkx.generate_graphml(graph)),
    "edges": edge_list,
    "edges with a header": lambda graph: edge_list(graph, "area,beside\n"),
    "edges both ways": lambda graph: edge_list(graph.to_directed(), "from\tto\n", "\t"),
    "edges with weights": lambda graph: edge_list(graph, "", " ", [1.0]),
    "matrix": lambda graph: networkx.to_pandas_adjacency(graph).to_csv(),
}


@st.composite
def graphs(draw):
    n, first = draw(st.integers(4, 9)), draw(st.sampled_from([0, 1]))
    nodes = draw(st.permutations(range(first, first + n)))
    graph = networkx.empty_graph(nodes)
    edges = st.lists(st.sampled_from(nodes), min_size=2, max_size=2, unique=True)
    graph.add_edges_from([(first, first + 1), *draw(st.lists(edges, max_size=12))])
    return graph


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("graphs") / "graph.txt"


@pytest.mark.parametrize("form", WRITERS)
@seeded
@given(graph=graphs(), line_end=st.sampled_from(["\n", "\r\n", "\r"]), data=st.data())
def test_every_format_gives_the_same_graph(path, form, graph, line_end, data):
    path.write_bytes(WRITERS[form](graph).replace("\n", line_end).encode("utf-8-sig"))
    read = Graph.read(path, ids=data.draw(st.permutations(list(graph))))
    assert read.n_nodes == len(graph)
    assert pairs(read) == {frozenset(map(str, edge)) for edge in graph.edges}
    assert set(read.weights) == {1}


@pytest.mark.parametrize("form", WRITERS)
@seeded
@given(
    graph=graphs(), start=st.integers(0, 90), length=st.integers(0, 40), patch=st.text("0 -.x\n")
)
@pytest.mark.filterwarnings("ignore:GeoDa writes distances in GWT files")
def test_a_damaged_file_raises_nothing_but_input_error(path, form, graph, start, length, patch):
    text = WRITERS[form](graph)
    path.write_text(text[:start] + patch[:3] + text[start + length :])
    with suppress(InputError):
        read = Graph.read(path)
        assert read.edges.max(initial=0) < max(read.n_nodes, 1)


@pytest.mark.parametrize(
    "text",
    [
        "ann,bo,2\nbo,cy,0.5\n",
        "weight;Target;Source\n2;bo;ann\n0,5;cy;bo\n",
        '"","from","to","weight"\n"1","ann","bo",2\n"2","bo","cy",0.5\n',
        "# friends\nperson1 person2 strength\nann bo 2\nbo cy 0.5\n",
    ],
)
def test_named_and_weighted_edge_lists(path, text):
    path.write_text(text)
    graph = Graph.read(path, ids=["ann", "bo", "cy"])
    assert (graph.edges.tolist(), graph.weights.tolist()) == ([[0, 1], [1, 2]], [2, 0.5])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("source,target,weight\n1,2,1\n2,3,-4\n", "edge 2–3 has weight -4"),
        ("source,target,weight\n1,2,1\n2,3,NaN\n", "edge 2–3 has weight nan"),
        ("source,target\n1,2\n3,\n", r"row 2 \(line 3\) lacks"),
        ("ann,bo\ncy,di\ndi,ed\n", "column names or an edge"),
        ("0.5,1.5\n2.5,3.5\n1.5,2\n", "not whole numbers"),
        ("3\n1 1\n2\n2 1\n1\n", "announces 3 nodes, but 2"),
        ("2\n1 2\n2\n2 1\n1\n", "Line 2 gives node 1 2 neighbours"),
        ("list(num = c(1, 1), adj = c(2))", "num adds up to 2"),
    ],
)
def test_broken_files_name_the_cause(path, text, message):
    path.write_text(text)
    with pytest.raises(InputError, match=f"graph.txt.*{message}"):
        Graph.read(path)


def test_polygons_touch_by_side_or_corner_and_are_matched_by_attribute(tmp_path):
    def square(x, y):
        ring = [[x, y], [x + 1, y], [x + 1, y + 1], [x, y + 1], [x, y]]
        shape = {"type": "Polygon", "coordinates": [ring]}
        return {"type": "Feature", "properties": {"name": f"{x}/{y}"}, "geometry": shape}

    squares = [square(0, 0), square(1, 0), square(2, 1), square(5, 5)]
    path = tmp_path / "map.geojson"
    path.write_text(json.dumps({"type": "FeatureCollection", "features": squares}))
    assert Graph.read(path, contiguity="rook").edges.tolist() == [[0, 1]]
    graph = Graph.read(path, ids=["5/5", "2/1", "1/0", "0/0"])
    assert graph.edges.tolist() == [[1, 2], [2, 3]]
    assert graph.coordinates[0].tolist() == [5.5, 5.5]


@pytest.mark.parametrize(
    ("first", "second", "options"),
    [
        ("graph_formats/gal/sids2.gal", "nc_sids/edges.csv", {}),
        ("graph_formats/shapefile/sids2.shp", "nc_sids/edges.csv", {"contiguity": "rook"}),
        ("graph_formats/geojson/columbus.geojson", "graph_formats/gal/columbus.gal", {}),
        ("graph_formats/inla/germany.adjacency", "germany_oral_cancer/edges.csv", {}),
    ],
)
def test_public_forms_of_one_map_agree(public_data, first, second, options):
    assert pairs(Graph.read(public_data / first, **options)) == pairs(
        Graph.read(public_data / second)
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "form"),
    [
        ("gwt/baltim_k4.gwt", "gwt"),
        ("mtx/wmat.mtx", "mtx"),
        ("winbugs/geobugs_scot", "geobugs_text"),
        ("winbugs/spdep_listw2WB_columbus", "geobugs_text"),
    ],
)
def test_public_files_agree_with_libpysal(public_data, name, form):
    import libpysal

    path = public_data / "graph_formats" / name
    theirs = libpysal.io.open(str(path), "r", form).read()
    ours = Graph.read(path)
    assert ours.n_nodes == theirs.n
    assert pairs(ours) == pairs(as_graph(theirs))


def test_counties_keep_their_zeros_islands_and_components(public_data):
    folder = public_data / "us_counties_1980"
    ids = read_table(folder / "nodes.csv").ids
    assert list(ids) == list(pd.read_csv(folder / "nodes.csv", dtype=str)["id"])
    with pytest.warns(InputWarning, match="4 nodes, kept as islands"):
        graph = Graph.read(folder / "edges.csv", ids=ids)
    assert (graph.n_nodes, graph.n_edges, len(np.unique(graph.components()))) == (3107, 9063, 6)
