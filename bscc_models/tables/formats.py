"""Each format of table file, read into the same grid of columns."""

import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bscc_models._wording import listing
from bscc_models.errors import InputError
from bscc_models.tables.delimited import Row, split_lines, split_text
from bscc_models.tables.layout import Grid, arrange
from bscc_models.tables.maps import MAP_SUFFIXES, read_map
from bscc_models.tables.numbers import as_text
from bscc_models.tables.options import ReadOptions
from bscc_models.tables.text import decode, optional_import, read_bytes
from bscc_models.validation import check_memory

_BYTES_PER_CHARACTER = 15  # every cell is a Python string for a while


def read_grid(path: Path, options: ReadOptions, notes: list[str]) -> Grid:
    """Read any table file. Binary formats are known by their content, whatever their name."""
    data, suffix = read_bytes(path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    try:
        if data.startswith(b"PK\x03\x04"):
            return arrange(_sheet_rows(data, options.sheet, notes), options.header, notes)
        if data.startswith(b"PAR1"):
            optional_import("pyarrow", "parquet")
            return _from_frame(pd.read_parquet(io.BytesIO(data)))
        if data.startswith(b"\x93NUMPY"):
            return _from_array(np.load(io.BytesIO(data), allow_pickle=False))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(f"The file is damaged or cannot be read safely: {error}") from error
    if suffix in MAP_SUFFIXES:
        return _from_frame(read_map(path).attributes)
    remedy = "Save it as .npy or .parquet, which are read without that overhead."
    check_memory(_BYTES_PER_CHARACTER * len(data), "Reading this much text", remedy)
    text = decode(data, options.encoding, notes)
    if re.search(r"^@attribute\s", text, re.IGNORECASE | re.MULTILINE):
        return _from_arff(text)
    rows, separator = split_text(text, options.separator, options.decimal)
    return arrange(rows, options.header, notes)._replace(separator=separator)


def _sheet_rows(data: bytes, wanted: str | None, notes: list[str]) -> list[Row]:
    import openpyxl

    def text(cell: Any) -> str:
        padded = isinstance(cell.value, int) and re.fullmatch("00+", cell.number_format or "")
        return as_text(cell.value).zfill(len(cell.number_format) if padded else 0)

    def read(sheet: Any) -> list[Row]:
        sheet.reset_dimensions()  # some writers record a wrong size
        rows = [[text(cell) for cell in row] for row in sheet.iter_rows()]
        width = max(map(len, rows), default=0)
        return [Row(k, row + [""] * (width - len(row))) for k, row in enumerate(rows, 1)]

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        if wanted is not None:
            if wanted not in sheets:
                raise InputError(f"There is no sheet {wanted!r}, only {listing(sheets, 20)}.")
            return read(sheets[wanted])
        found = {name: read(s) for name, s in sheets.items() if s.sheet_state == "visible"}
    sizes = {name: sum(sum(map(bool, row.cells)) for row in rows) for name, rows in found.items()}
    largest = max(sizes, key=sizes.__getitem__)
    if others := [name for name, size in sizes.items() if size and name != largest]:
        if max(sizes[name] for name in others) > sizes[largest] / 4:
            raise InputError(
                f"The workbook has tables on {listing([largest, *others])}. Choose with --sheet."
            )
        notes.append(f"Read sheet {largest!r}, not {listing(others)} (--sheet chooses another).")
    return found[largest]


def _from_frame(frame: pd.DataFrame) -> Grid:
    names = [str(name).strip() for name in frame.columns]
    series = [frame.iloc[:, j] for j in range(frame.shape[1])]
    if frame.index.name is not None or not frame.index.equals(pd.RangeIndex(len(frame))):
        names, series = ["", *names], [frame.index.to_flat_index().to_series(), *series]
    columns = [
        column.to_numpy(float, na_value=np.nan)
        if column.dtype.kind == "f"
        else np.array([as_text(cell) for cell in column], dtype=object)
        for column in series
    ]
    declared = (n for n, c in zip(names, series, strict=True) if c.dtype.name == "category")
    return Grid(names, columns, categorical=frozenset(declared))


def _from_array(array: np.ndarray) -> Grid:
    if array.dtype.names and array.ndim == 1:
        return _from_frame(pd.DataFrame(array))
    if array.ndim not in (1, 2) or array.dtype.kind not in "biuf":
        raise InputError(
            f"The array has shape {array.shape} and type {array.dtype}. A table of real numbers "
            "with one or two axes is needed."
        )
    return Grid(None, list(np.atleast_2d(array.T).astype(float)))


def _from_arff(text: str) -> Grid:
    lines = [line.strip() for line in text.split("\n")]
    start = next((k for k, line in enumerate(lines) if line.lower().startswith("@data")), None)
    if start is None:
        raise InputError("The ARFF file has no @data line.")
    declaration = re.compile(r"""@attribute\s+('[^']*'|"[^"]*"|[^\s{]+)\s*(.*)""", re.IGNORECASE)
    attributes = [match for line in lines[:start] if (match := declaration.match(line))]
    names = [match[1].strip("'\"") for match in attributes]
    body = ["" if k <= start or line[:1] == "%" else line for k, line in enumerate(lines)]
    sample = "".join(body)
    separator, quote = "," if "," in sample else " ", "'" if "'" in sample else '"'
    rows = [row for row in split_lines(body, separator, quote=quote) if row.cells]
    for row in rows:
        if row.cells[0].startswith("{"):
            raise InputError(f"Line {row.line} is in sparse ARFF. Export the table as CSV.")
        if len(row.cells) != len(names):
            raise InputError(
                f"Line {row.line} has {len(row.cells)} values for {len(names)} attributes."
            )
    cells = np.array([row.cells for row in rows], dtype=object).reshape(-1, len(names))
    nominal = (name for name, match in zip(names, attributes, strict=True) if match[2][:1] == "{")
    return Grid(names, list(cells.T), np.array([r.line for r in rows]), None, frozenset(nominal))
