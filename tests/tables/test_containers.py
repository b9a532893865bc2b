"""Compressed files, workbooks and Parquet: the clean result, or a refusal before any allocation."""

import bz2
import datetime
import gzip
import io
import lzma
import tarfile
import zipfile

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from openpyxl.styles import Font

from bscc_models import Graph, InputError, read_table

TEXT = b"source,target,weight\n1,2,0.5\n2,3,1.5\n"


def zipped(data, name="t.csv"):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, data)
    return buffer.getvalue()


def tarred(data):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w") as archive:
        member = tarfile.TarInfo("t.csv")
        member.size = len(data)
        archive.addfile(member, io.BytesIO(data))
    return buffer.getvalue()


def workbook(path, rows, **cells):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for place, value in cells.items():
        book.active[place] = value
        book.active[place].font = Font(bold=True)
    book.save(path)
    return path


def rewrite_sheet(path, old, new):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert old in parts["xl/worksheets/sheet1.xml"]
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(name, content.replace(old, new) if "sheet1" in name else content)


@pytest.fixture
def little_memory(monkeypatch):
    for module in ("tables.archives", "validation"):
        monkeypatch.setattr(f"bscc_models.{module}.available_memory", lambda: 5e7)


PACKED = {
    **{f"t{level}.csv.bz2": bz2.compress(TEXT, level) for level in range(1, 10)},
    "two-streams.csv.bz2": bz2.compress(TEXT[:25], 1) + bz2.compress(TEXT[25:]),
    "t.csv.gz.bz2": bz2.compress(gzip.compress(TEXT), 3),
    "t.csv.xz": lzma.compress(TEXT),
    "t.zip": zipped(bz2.compress(TEXT), "t.csv.bz2"),
    "t.tar.bz2": bz2.compress(tarred(TEXT)),
}


@pytest.mark.parametrize("name", PACKED)
def test_tables_and_graphs_are_unpacked(tmp_path, name):
    (path := tmp_path / name).write_bytes(PACKED[name])
    assert read_table(path).column("weight").tolist() == [0.5, 1.5]
    assert Graph.read(path).weights.tolist() == [0.5, 1.5]


@pytest.mark.usefixtures("little_memory")
@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
@pytest.mark.parametrize("read", [read_table, Graph.read])
def test_a_small_file_that_unpacks_to_too_much(tmp_path, pack, read):
    data = zipped(bytes(9_000_000)) if pack is zipped else pack(bytes(1_000_000)) * 5000
    (path := tmp_path / "bomb.csv").write_bytes(data)
    with pytest.raises(InputError, match=r"bomb\.csv.*limit of 3 MB"):
        read(path)


@pytest.mark.usefixtures("little_memory")
def test_declared_sizes_are_checked_first(tmp_path):
    (tmp_path / "lines.csv").write_bytes(b"1\n" * 1_000_000)
    (tmp_path / "wide.csv").write_bytes(b"1," * 1_000_000)
    (tmp_path / "cell.csv").write_bytes(b"1" * 200_000)
    for name, shape in [("long.npy", (10**9, 10**3)), ("empty.npy", (0, 10**9))]:
        with open(tmp_path / name, "wb") as file:
            header = {"descr": "<f8", "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
    pq.write_table(pa.table({"x": pa.repeat(1, 2_000_000)}), tmp_path / "same.parquet")
    rewrite_sheet(workbook(tmp_path / "big.xlsx", [[1]]), b"<row", b" " * 9_000_000 + b"<row")
    rewrite_sheet(workbook(tmp_path / "row.xlsx", [[1]]), b'r="1"', b'r="2000000000"')
    workbook(tmp_path / "stray.xlsx", [["x"], [1], [2]], C900000=3)
    for name, message in {
        "lines.csv": "over the limit",
        "wide.csv": "over the limit",
        "cell.csv": "limit of 131,072",
        "long.npy": "limit of 0 values",
        "empty.npy": "no rows",
        "same.parquet": "2,000,000 rows",
        "big.xlsx": "limit of 6 MB",
        "row.xlsx": "limit of 1,048,576 rows",
        "stray.xlsx": "Cell C900000 lies",
    }.items():
        with pytest.raises(InputError, match=message):
            read_table(tmp_path / name)


def test_distant_formatting_adds_no_cells(tmp_path):
    rows = [["x", "y"], [1.5, 2], [2.5, 7]]
    table = read_table(workbook(tmp_path / "t.xlsx", rows, XFD1=None, A1048576=None))
    assert (table.names, table.features().to_numpy().tolist()) == (rows[0], rows[1:])


def test_formulas_need_stored_values(tmp_path):
    rows, bare = [["x", "y"], [1.5, 2], [2.5, "=A3*2"], [3.5, 1]], b'<c r="B3"><f>A3*2</f><v />'

    def read(cell):
        rewrite_sheet(workbook(tmp_path / "t.xlsx", rows), bare, cell)
        return read_table(tmp_path / "t.xlsx").values("y")[1]

    assert read(b'<c r="B3"><f>A3*2</f><v>5</v>') == 5
    assert np.isnan(read(b'<c r="B3" t="str"><f>""</f><v></v>'))
    for unworked in (bare, b'<c r="B3"><f>A3*2</f><v>0</v>'):  # as openpyxl and XlsxWriter write
        with pytest.raises(InputError, match=r"cell B3\. Open the file .* save it"):
            read(unworked)


def test_typed_days_are_ids_without_a_time(tmp_path):
    days = [datetime.datetime(2020, 1, day) for day in (30, 31)]
    workbook(tmp_path / "t.xlsx", [["day", "x"], [days[0].date(), 0.5], [days[1].date(), 1.5]])
    frame = pa.table({"day": days, "x": [0.5, 1.5]}).to_pandas().set_index("day")
    frame.to_parquet(tmp_path / "t.parquet")
    for name in ("t.xlsx", "t.parquet"):
        table = read_table(tmp_path / name)
        assert (table.id_column, list(table.ids)) == ("day", ["2020-01-30", "2020-01-31"])


def test_long_integers_keep_every_digit_beside_a_missing_one(tmp_path):
    long = [None, 2**62 + 1, 2**62 + 2]
    pq.write_table(pa.table({"account": long, "x": [0.5, 1.5, 4.0]}), tmp_path / "t.parquet")
    assert list(read_table(tmp_path / "t.parquet").features().columns) == ["x"]
    ids = read_table(tmp_path / "t.parquet", id_column="account").ids
    assert list(ids) == ["", str(long[1]), str(long[2])]
