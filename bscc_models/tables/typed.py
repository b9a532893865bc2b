"""Formats whose cells have types: Parquet, NumPy, and frames read from a map."""

import io
import json
import math
from typing import Any

import numpy as np
import pandas as pd

from bscc_models.errors import InputError
from bscc_models.inputs.frames import from_arrow
from bscc_models.tables.archives import PARQUET
from bscc_models.tables.layout import Grid
from bscc_models.tables.numbers import as_text
from bscc_models.tables.text import optional_import
from bscc_models.validation import check_memory

_FLOAT_BYTES, _TEXT_BYTES, _COLUMN_BYTES = 32, 100, 1000  # with the copies made on the way
_REMEDY = "Use fewer rows or columns."


def read_parquet(data: bytes) -> tuple[Any, dict[str, Any]]:
    """Return a Parquet file's Arrow table, and its GeoParquet metadata if it has any."""
    parquet = optional_import("pyarrow.parquet", "parquet")
    file = parquet.ParquetFile(io.BytesIO(data))
    about = file.metadata
    is_float = [column.physical_type in ("FLOAT", "DOUBLE") for column in file.schema]
    row_bytes = sum(_FLOAT_BYTES if flag else _TEXT_BYTES for flag in is_float)
    unpacked = sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups))
    what = f"A table of {about.num_rows:,} rows and {about.num_columns:,} columns"
    check_memory(about.num_rows * row_bytes + 2 * unpacked, what, _REMEDY)
    return file.read(use_threads=False), json.loads((about.metadata or {}).get(b"geo", "{}"))


def is_geoparquet(data: bytes) -> bool:
    """Whether a file is Parquet whose footer describes a column of shapes."""
    footer = data[-8 - int.from_bytes(data[-8:-4], "little") :] if data.startswith(PARQUET) else b""
    return b'"primary_column"' in footer


def arrow_frame(table: Any, without: Any = ()) -> pd.DataFrame:
    """Convert an Arrow table. Integers keep every digit, also where some are missing."""
    kept = table.drop_columns([name for name in without if name in table.column_names])
    return from_arrow(kept, use_threads=False)


def shape_columns(geo: dict[str, Any]) -> list[str]:
    """Return the columns of a GeoParquet file that hold shapes or their bounding boxes."""
    columns = geo.get("columns", {})
    boxes = (about.get("covering", {}).get("bbox", {}).get("xmin") for about in columns.values())
    return [*columns, *(path[0] for path in boxes if path)]


def from_parquet(data: bytes) -> Grid:
    """Read Parquet; of GeoParquet, the attributes."""
    table, geo = read_parquet(data)
    return from_frame(arrow_frame(table, shape_columns(geo)))


def from_npy(data: bytes) -> Grid:
    """Read a NumPy file, if it is as long as its header declares."""
    stream, npy = io.BytesIO(data), np.lib.format
    is_first = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(stream)
    size, room = math.prod(shape), len(data) - stream.tell()
    if not size:
        raise InputError("The table has no rows.")
    if size * max(dtype.itemsize, 1) > room and not dtype.hasobject:
        raise InputError(
            f"The header declares an array of shape {shape}, but the file's size sets a limit of "
            f"{room // max(dtype.itemsize, 1):,} values. It is cut short or damaged: copy it again."
        )
    need = _FLOAT_BYTES * size + _COLUMN_BYTES * math.prod(shape[1:2])
    check_memory(need, f"An array of shape {shape}", _REMEDY)
    array = np.load(io.BytesIO(data), allow_pickle=False)
    if array.dtype.names and array.ndim == 1:
        return from_frame(pd.DataFrame(array))
    if array.ndim not in (1, 2) or array.dtype.kind not in "biuf":
        raise InputError(
            f"The array has shape {array.shape} and type {array.dtype}. A table of real numbers "
            "with one or two axes is needed."
        )
    return Grid(None, list(np.atleast_2d(array.T).astype(float)))


def from_frame(frame: pd.DataFrame) -> Grid:
    """Keep floats, and write all else as a text file would. An index becomes the first column."""
    names = [str(name).strip() for name in frame.columns]
    series = [frame.iloc[:, j] for j in range(frame.shape[1])]
    indexed = frame.index.name is not None or not frame.index.equals(pd.RangeIndex(len(frame)))
    if indexed:
        name = as_text(frame.index.name)
        names.insert(0, "" if name in names else name)
        series.insert(0, frame.index.to_flat_index().to_series())
    declared = (n for n, c in zip(names, series, strict=True) if c.dtype.name == "category")
    return Grid(names, list(map(_cells, series)), categorical=frozenset(declared), indexed=indexed)


def _cells(column: pd.Series) -> np.ndarray:
    if column.dtype.kind == "f":
        return column.to_numpy(float, na_value=np.nan)
    if column.dtype.kind == "M" and (column.dropna() == column.dropna().dt.normalize()).all():
        column = column.dt.date
    return np.array([as_text(cell) for cell in column], dtype=object)
