"""Maps in every format and encoding, and how their areas are matched to the data."""

import bz2
import io
import zipfile

import geopandas
import pytest
import shapefile
from shapely import Point, box

from bscc_models import Graph, InputError, read_table

NAMES = ["Köln", "Kéln", "Aachen", "Bonn"]
IDS = ["Bonn", "Köln", "Aachen", "Kéln"]
EDGES = [[0, 2], [1, 3], [2, 3]]


def strip(**columns):
    return geopandas.GeoDataFrame(
        columns, geometry=[box(k, 0, k + 1, 1) for k in range(4)], crs=4326
    )


def shapefile_parts(names, encoding):
    files = {kind: io.BytesIO() for kind in ("shp", "shx", "dbf")}
    with shapefile.Writer(**files, encoding=encoding) as writer:
        writer.field("name", "C", 20)
        for k, name in enumerate(names):
            writer.poly([[(k, 0), (k, 1), (k + 1, 1), (k + 1, 0), (k, 0)]])
            writer.record(name)
    return {kind: file.getvalue() for kind, file in files.items()}


@pytest.mark.parametrize("suffix", ["gpkg", "parquet", "geojson", "shp"])
@pytest.mark.parametrize("packed", [False, True])
def test_every_map_format_is_a_graph_and_a_table(tmp_path, suffix, packed):
    frame, path = strip(name=NAMES, rate=[0.5, 1.5, 2.25, 4.0]), tmp_path / f"map.{suffix}"
    frame.to_parquet(path, write_covering_bbox=True) if suffix == "parquet" else frame.to_file(path)
    for file in list(tmp_path.iterdir()) if packed else []:
        file.with_name(f"{file.name}.bz2").write_bytes(bz2.compress(file.read_bytes(), 1))
        file.unlink()
    path = path.with_name(f"{path.name}.bz2") if packed else path
    graph, table = Graph.read(path, ids=IDS), read_table(path)
    assert (graph.edges.tolist(), graph.coordinates[0].tolist()) == (EDGES, [3.5, 0.5])
    assert (table.names, list(table.ids)) == (["name", "rate"], NAMES)
    assert table.column("rate").tolist() == [0.5, 1.5, 2.25, 4.0]


def test_a_geoparquet_index_names_the_areas(tmp_path):
    strip(name=NAMES).set_index("name").to_parquet(tmp_path / "map.parquet")
    assert Graph.read(tmp_path / "map.parquet", ids=IDS).edges.tolist() == EDGES


def test_names_match_whatever_their_spaces(tmp_path):
    strip(name=[f"Kreis\u00a0{name}" for name in NAMES]).to_file(tmp_path / "map.geojson")
    graph = Graph.read(tmp_path / "map.geojson", ids=[f"Kreis  {name}" for name in IDS])
    assert graph.edges.tolist() == EDGES


def test_a_geopackages_layer_is_chosen_or_asked_for(tmp_path):
    path = tmp_path / "map.gpkg"
    strip(name=NAMES).set_geometry([Point(0, 0)] * 4, crs=4326).to_file(path, layer="towns")
    strip(name=NAMES).to_file(path, layer="areas")
    assert Graph.read(path, ids=IDS).edges.tolist() == EDGES
    strip(name=IDS).to_file(path, layer="older")
    with pytest.raises(InputError, match="--layer"):
        Graph.read(path)
    assert list(Graph.read(path, layer="older", id_field="name").ids) == IDS


@pytest.mark.parametrize(
    ("names", "encoding", "cpg", "given"),
    [
        (NAMES, "cp1252", None, None),
        (NAMES, "cp1252", None, "cp1252"),
        (NAMES, "cp1252", "UTF-8", None),
        (NAMES, "utf-8", None, None),
        (NAMES, "latin-1", "88591", None),
        (["Москва", "Тверь"], "cp1251", "ANSI 1251", None),
        (["Москва", "Тверь"], "cp1251", "1252", "cp1251"),
    ],
)
def test_a_shapefiles_names_come_back_as_written(tmp_path, names, encoding, cpg, given):
    parts = shapefile_parts(names, encoding) | ({"CPG": cpg.encode()} if cpg else {})
    with zipfile.ZipFile(tmp_path / "map.zip", "w") as archive:
        for kind, content in parts.items():
            (tmp_path / f"map.{kind}").write_bytes(content)
            archive.writestr(f"folder/map.{kind}", content)
    for path in (tmp_path / "map.shp", tmp_path / "map.zip"):
        assert read_table(path, encoding=given).text("name").tolist() == names
        assert list(Graph.read(path, id_field="name", encoding=given).ids) == names


def test_a_dbf_that_declares_too_many_records(tmp_path):
    parts = shapefile_parts(NAMES, "utf-8")
    (tmp_path / "map.dbf").write_bytes(parts["dbf"][:4] + b"\xff" * 4 + parts["dbf"][8:])
    with pytest.raises(InputError, match="limit of 4"):
        read_table(tmp_path / "map.dbf")


@pytest.mark.parametrize(
    ("names", "ids", "message"),
    [
        (NAMES, ["Bonn", "Köln", "Aachen", "Kéln Stadt"], "Kéln Stadt"),
        (NAMES, ["Bonn", "Cologne", "Aix", "Other"], "Only in the map: 'Köln'.*data: 'Cologne'"),
        (NAMES, [f"{name} County" for name in IDS], "Only in the data: 'Bonn County'"),
        ([5315, 5316, 5334, 5314], ["5314", "9315", "9334", "9316"], "Only in the map: '5315'"),
        (["Köln", "Köln", "Aachen", "Bonn"], IDS, "repeats 'Köln'"),
    ],
)
def test_names_that_partly_differ_are_listed(tmp_path, names, ids, message):
    strip(name=names).to_file(tmp_path / "map.geojson")
    with pytest.raises(InputError, match=message):
        Graph.read(tmp_path / "map.geojson", ids=ids)


@pytest.mark.parametrize("ids", ["wxyz", "2143", "0123"])
def test_a_match_by_position_is_noted(tmp_path, ids):
    strip(name=NAMES).to_file(tmp_path / "map.geojson")
    Graph.read(tmp_path / "map.geojson", ids=list(ids), notes=(notes := []))
    assert ["by position" in note for note in notes] == [True]
