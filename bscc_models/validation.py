"""The one validator of data, arguments and job sizes.

Some messages quote scikit-learn's own phrases, because its estimator checks look for them.
"""

import math
import warnings
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from bscc_models._memory import available_memory, format_bytes
from bscc_models._wording import counted, listing, suggestion
from bscc_models.errors import InputError, InputWarning
from bscc_models.inputs import withheld
from bscc_models.inputs.frames import counts_rows, id_array, to_pandas

# Beyond this a sum of squares overflows.
_LARGEST = 1e150


class CheckedTable(NamedTuple):
    """A table of numbers and the labels it came with.

    Attributes
    ----------
    values : ndarray of shape (n, p)
        A C-ordered float64 copy. NaN marks a missing cell, where those are allowed.
    names : ndarray of shape (p,) or None
        The column names, if the table had names.
    ids : ndarray of shape (n,) or None
        The row ids, if the table had an index other than 0, 1, 2, ...
    """

    values: np.ndarray
    names: np.ndarray | None
    ids: np.ndarray | None


class CheckedVector(NamedTuple):
    """A float64 vector of shape (n,), with the name and the row ids it came with, if any."""

    values: np.ndarray
    name: str | None
    ids: np.ndarray | None


def check_table(
    X: Any, *, name: str = "X", allow_missing: bool = False, min_rows: int = 1
) -> CheckedTable:
    """Turn a data frame, an array or a list of rows into finite floats.

    Raises
    ------
    InputError
        If the table is ragged, too small, or has text, infinity or (unless allowed) missing
        cells. The message names the row and the column.
    """
    cells, names, ids = _unpack(X, name)
    if cells.ndim != 2:
        raise InputError(
            f"{name} must be a table of rows and columns, but has shape {cells.shape}. Reshape "
            f"your data: {name}.reshape(-1, 1) is one column, {name}.reshape(1, -1) one row."
        )
    if cells.shape[1] == 0:
        raise InputError(
            f"{name} has 0 feature(s) (shape={cells.shape}) while a minimum of 1 is required."
        )
    if len(cells) < min_rows:
        raise InputError(
            f"{name} has {counted(len(cells), 'sample')} (rows), and this needs at least "
            f"{min_rows}."
        )
    if names is not None and len(set(names)) < len(names):
        repeated = pd.unique(names[pd.Index(names).duplicated()])
        raise InputError(f"{name} has several columns named {listing(repeated)}. Rename them.")
    return CheckedTable(_to_floats(cells, name, names, ids, allow_missing), names, ids)


def check_vector(
    y: Any, *, name: str = "y", length: int | None = None, allow_missing: bool = False
) -> CheckedVector:
    """Turn a series, an array or a list into a vector of finite floats, ``length`` long."""
    if y is None:
        raise InputError(f"This estimator requires {name} to be passed, but the target y is None.")
    cells, names, ids = _unpack(y, name)
    if cells.ndim == 2 and cells.shape[1] == 1:
        from sklearn.exceptions import DataConversionWarning

        message = "A column-vector y was passed when a 1d array was expected. It is flattened."
        warnings.warn(message, DataConversionWarning, stacklevel=3)
        cells = cells[:, 0]
    if cells.ndim != 1:
        raise InputError(f"{name} should be a 1d array, but has shape {cells.shape}.")
    if length is not None and len(cells) != length:
        raise InputError(f"{name} has {counted(len(cells), 'value')}, but {length:,} are needed.")
    if len(cells) == 0:
        raise InputError(f"{name} is empty.")
    values = _to_floats(cells, name, names, ids, allow_missing)
    return CheckedVector(values, None if names is None else names[0], ids)


def check_integer(name: str, value: Any, *, low: int = 1, high: int | None = None) -> int:
    """Return ``value`` if it is a whole number from ``low`` to ``high``."""
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if whole and low <= value and (high is None or value <= high):
        return int(value)
    span = f"of at least {low}" if high is None else f"from {low} to {high}"
    raise InputError(f"{name} must be a whole number {span}, not {value!r}.")


def check_number(
    name: str, value: Any, *, low: float = -math.inf, high: float = math.inf, strict: bool = False
) -> float:
    """Return ``value`` if it is finite and within the bounds (which ``strict`` excludes)."""
    if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
        number = float(value)
        if (low < number < high) if strict else (low <= number <= high):
            return number
    words = ("above", "below") if strict else ("at least", "at most")
    bounds = [f"{w} {b:g}" for w, b in zip(words, (low, high), strict=True) if math.isfinite(b)]
    span = f", {' and '.join(bounds)}" if bounds else ""
    raise InputError(f"{name} must be a finite number{span}, not {value!r}.")


def check_choice(name: str, value: Any, choices: Collection[Any]) -> Any:
    """Return ``value`` if it is one of the choices."""
    if (value is None or np.isscalar(value)) and value in choices:
        return value
    allowed = ", ".join(map(repr, choices))
    raise InputError(f"{name} must be one of {allowed}, not {value!r}.{suggestion(value, choices)}")


def check_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse a job that would not fit in memory, before it allocates anything.

    ``what`` is the subject of the message ("A complete graph on 100,000 nodes") and ``remedy``
    a sentence that names the option which makes the job fit.
    """
    if n_bytes > 1e7 and n_bytes > (room := available_memory()):
        raise InputError(
            f"{what} needs about {format_bytes(n_bytes)} of memory, and {format_bytes(room)} "
            f"is available. {remedy}"
        )


def constant_columns(values: np.ndarray) -> np.ndarray:
    """Mark the columns of an (n, p) array that vary by rounding at most, or are all missing."""
    top, bottom = np.fmax.reduce(values, axis=0), np.fmin.reduce(values, axis=0)
    return ~(top - bottom > 1e-14 * np.maximum(np.abs(top), np.abs(bottom)))


def warn_if_scales_differ(values: np.ndarray, names: Any, remedy: str) -> None:
    """Warn if one column of an (n, p) array spreads 100 times as wide as another."""
    varying = np.flatnonzero(~constant_columns(values))
    spread = np.nanstd(values[:, varying], axis=0)
    if len(varying) > 1 and spread.max() > 100 * spread.min():
        wide, narrow = (names[varying[at]] for at in (spread.argmax(), spread.argmin()))
        warnings.warn(
            f"The columns' scales differ wildly: '{wide}' has standard deviation "
            f"{spread.max():.3g} and '{narrow}' {spread.min():.3g}, so the widest will decide "
            f"the result. {remedy}",
            InputWarning,
            stacklevel=3,
        )


def _unpack(data: Any, name: str) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
    """Split any table or vector into cells, column names and row ids."""
    if sparse.issparse(data):
        raise InputError(f"{name} is sparse, which is not supported. Pass {name}.toarray().")
    data, names, ids = to_pandas(data), None, None
    if isinstance(data, pd.DataFrame | pd.Series):
        if not counts_rows(data.index):
            ids = id_array(data.index)
        columns = [data.name] if isinstance(data, pd.Series) else list(data.columns)
    else:
        columns = []
    if any(isinstance(column, str) for column in columns):
        names = np.array([str(column) for column in columns], dtype=object)
    if np.ma.isMaskedArray(data):
        data = np.ma.filled(data.astype(float), np.nan)
    try:
        return np.asarray(data), names, ids
    except ValueError:
        raise InputError(f"The rows of {name} are not all of the same length.") from None


def _to_floats(
    cells: np.ndarray,
    name: str,
    names: np.ndarray | None,
    ids: np.ndarray | None,
    allow_missing: bool,
) -> np.ndarray:
    def place(index: Any) -> str:
        row = f"row {index[0]}" if ids is None else f"row '{ids[index[0]]}'"
        if cells.ndim == 1:
            return row
        return f"{row}, column {index[1] if names is None else repr(names[index[1]])}"

    if cells.dtype.kind == "c":
        raise InputError(f"Complex data not supported: {name} must hold real numbers.")
    if cells.dtype.kind in "mM":
        raise InputError(f"{name} holds dates or durations. Convert them to numbers first.")
    if cells.dtype.kind == "O":
        cells = np.where(pd.isna(cells), np.nan, cells)
    try:
        values = np.array(cells, dtype=np.float64, order="C")
    except (ValueError, TypeError):
        index, cell = next(item for item in np.ndenumerate(cells) if not _is_number(item[1]))
        if isinstance(cell, dict | set):  # scikit-learn's convention for what is no scalar
            raise
        remedy = "Correct the cell, or leave out or encode a column of text."
        raise InputError(
            f"{name} has {str(cell)!r} at {place(index)}, which is not a number. "
            + (withheld.ADVICE if withheld.is_withheld(cell) else remedy)
        ) from None

    if len(huge := np.argwhere(np.abs(values) > _LARGEST)):
        cell = values[tuple(huge[0])]
        found = "infinity" if np.isinf(cell) else f"{cell:.3g}, too large to square,"
        raise InputError(f"{name} has {found} at {place(huge[0])}. Correct or remove that value.")
    missing = np.isnan(values)
    if missing.any() and not allow_missing:
        first = "; ".join(place(index) for index in np.argwhere(missing)[:3])
        raise InputError(
            f"{name} has {counted(int(missing.sum()), 'missing value')} (NaN), starting with "
            f"{first}. This model cannot impute them: fill them in or remove those rows."
        )
    if missing.all():
        raise InputError(f"Every value of {name} is missing (NaN).")
    return values


def _is_number(cell: Any) -> bool:
    try:
        float(cell)
    except (ValueError, TypeError):
        return False
    return True
