"""Frames and series of any library, as pandas with plain types."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd


def to_pandas(data: Any) -> Any:
    """Return a pandas, pyarrow, Polars or like frame or series as pandas, and all else as it is.

    Nullable and Arrow columns become NumPy's, or categories, so that later steps meet few types.
    """
    if isinstance(data, pd.Series):
        return _plain(data)
    if isinstance(data, pd.DataFrame):
        if all(isinstance(dtype, np.dtype) for dtype in data.dtypes):
            return data
        columns = {j: _plain(data.iloc[:, j]).array for j in range(data.shape[1])}
        return pd.DataFrame(columns, index=data.index).set_axis(data.columns, axis=1)
    if type(data).__module__.startswith("pyarrow") and hasattr(data, "to_pandas"):
        return to_pandas(from_arrow(data))
    if getattr(data, "dims", None) is not None and getattr(data, "ndim", 0) == 1:  # xarray
        return to_pandas(data.to_series())
    wrapped = nw.from_native(data, pass_through=True, allow_series=True)
    if isinstance(wrapped, nw.LazyFrame):
        wrapped = wrapped.collect()
    if isinstance(wrapped, nw.Series):
        return _column(wrapped)
    if isinstance(wrapped, nw.DataFrame):
        return pd.DataFrame({name: _column(wrapped[name]) for name in wrapped.columns})
    return data


def from_arrow(data: Any, **options: Any) -> Any:
    """Convert Arrow data, with any stored index. Integers keep every digit, also beside a gap."""
    converted = data.to_pandas(integer_object_nulls=True, **options)
    stored = getattr(getattr(data, "schema", None), "pandas_metadata", None) or {}
    levels = [name for name in stored.get("index_columns", ()) if name in data.schema.names]
    if any(data[name].null_count and "int64" in str(data[name].type) for name in levels):
        exact = [data[name].to_pandas(integer_object_nulls=True) for name in levels]
        converted = converted.set_index(exact).rename_axis(converted.index.names)
    return converted


def index_of(data: Any) -> pd.Index | None:
    """Return the rows' labels, even if they are only 0, 1, 2, ...; None if there is no index."""
    if isinstance(data, pd.Index):
        return data
    if isinstance(data, pd.DataFrame | pd.Series):
        return data.index
    converted = to_pandas(data)
    if isinstance(converted, pd.DataFrame | pd.Series) and not counts_rows(converted.index):
        return converted.index
    return None


def columns_of(data: Any) -> pd.Index | None:
    """Return a frame's column labels, of whatever type; None if it is no frame."""
    frame = to_pandas(data)
    return frame.columns if isinstance(frame, pd.DataFrame) else None


def counts_rows(index: pd.Index) -> bool:
    """Tell whether an index is 0, 1, 2, ..., which pandas gives to rows that have no ids."""
    if isinstance(index, pd.CategoricalIndex):  # intervals would equal the numbers inside them
        index = index.astype(object)
    return index.equals(pd.RangeIndex(len(index)))


def id_array(index: pd.Index) -> np.ndarray:
    """Return one id a row, exactly: long integers beside a gap do not become floats."""
    flat = index.to_flat_index()
    return flat.to_numpy(object) if flat.dtype.kind in "iu" and flat.hasnans else flat.to_numpy()


def _column(series: "nw.Series[Any]") -> pd.Series:
    """Convert one column by way of NumPy, which needs no pyarrow."""
    if series.dtype in (nw.Categorical, nw.Enum):
        return pd.Series(series.to_list(), name=series.name or None, dtype="category")
    return pd.Series(series.to_numpy(), name=series.name or None)


def _plain(column: pd.Series) -> pd.Series:
    dtype = column.dtype
    if isinstance(dtype, pd.ArrowDtype):
        import pyarrow

        values = pyarrow.array(column.array).to_pandas(integer_object_nulls=True)
        return values.set_axis(column.index).rename(column.name)
    if isinstance(dtype, pd.SparseDtype):
        return column.sparse.to_dense()
    if hasattr(dtype, "numpy_dtype"):  # nullable; objects keep long integers whole
        gaps = np.float64 if dtype.kind == "f" else object
        if column.hasnans:
            return pd.Series(column.to_numpy(gaps, na_value=np.nan), column.index, name=column.name)
        return column.astype(dtype.numpy_dtype)
    return column
