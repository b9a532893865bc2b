"""A table as it comes, as one number a cell: categories become codes, and dates are left out."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from bscc_models._wording import listing
from bscc_models.errors import InputWarning
from bscc_models.estimators.encoding import (
    as_frame,
    categorical_columns,
    column_names,
    level_codes,
    levels_of,
    warn_of_spellings,
)
from bscc_models.inputs.dates import holds_dates, holds_serial_dates
from bscc_models.inputs.frames import to_pandas
from bscc_models.validation import check_memory

_FEW_LEVELS = 10


class Kinds(NamedTuple):
    """The levels of each column of categories, and the columns that are no features."""

    categories: dict[str, list[str]]
    left_out: list[str]


def column_kinds(X: Any, categorical: Any) -> Kinds:
    """Find the categories, and warn of the dates and the names of rows that are left out."""
    X = to_pandas(X)
    if categorical is None and not _may_hold_text(X):
        return Kinds({}, serial_dates(X))
    frame = _as_frame(_dense(X))
    declared = [] if categorical is None else column_names(categorical, frame, "categorical")
    categories = {
        name: sorted(levels_of(frame[name]).dropna().unique())
        for name in categorical_columns(frame, categorical)
    }
    others = frame.drop(columns=list(categories))
    dates = [name for name, column in others.items() if holds_dates(column)]
    most = max(len(frame) / 2, _FEW_LEVELS)
    names = [name for name in categories if len(categories[name]) > most and name not in declared]
    if dates:
        _warn(f"Dates are left out: {listing(dates)}. To cluster on them, convert them to days.")
    if names:
        _warn(f"Most rows have their own text in {listing(names)}, so that is left out.")
    kept = {name: levels for name, levels in categories.items() if name not in names}
    for name, levels in kept.items():
        warn_of_spellings(f"Column {name!r}", levels)
    return Kinds(kept, [*map(str, dates), *names, *serial_dates(others)])


def serial_dates(X: Any, outcome: str = "it is left out. Rename it to keep it") -> list[str]:
    """Warn of the columns that seem to hold a spreadsheet's dates, and return their names."""
    columns = X.items() if isinstance(X, pd.DataFrame) else []
    found = [
        str(name)
        for name, column in columns
        if column.dtype.kind in "iuf" and holds_serial_dates(str(name), column.to_numpy(float))
    ]
    for name in found:
        _warn(f"Column {name!r} seems to hold dates as a spreadsheet's numbers, so {outcome}.")
    return found


def coded(X: Any, kinds: Kinds) -> Any:
    """Return the table with codes for levels, and NaN for unseen levels and what is left out."""
    X = _dense(to_pandas(X))
    if not (kinds.categories or kinds.left_out):
        return X
    frame = _as_frame(X)
    changed: dict[str, Any] = dict.fromkeys(kinds.left_out, np.nan)
    for name in (name for name in kinds.categories if name in frame):
        codes = level_codes(frame[name], kinds.categories[name])
        if len(unseen := frame[name][(codes < 0) & frame[name].notna()].unique()):
            _warn(f"Column {name!r} has {listing(unseen)}, new to the fit: taken as missing.")
        changed[name] = np.where(codes < 0, np.nan, codes)
    frame = frame.assign(**changed)
    return frame if _has_names(X) else frame.set_axis(range(frame.shape[1]), axis=1)


def _as_frame(X: Any) -> pd.DataFrame:
    """As ``as_frame``, which refuses missing cells among numbers that have no names."""
    if not _has_names(X) and not _may_hold_text(X) and np.ndim(X) == 2:
        X = pd.DataFrame(X).set_axis([f"x{j}" for j in range(np.shape(X)[1])], axis=1)
    return as_frame(X)[0]


def _has_names(X: Any) -> bool:
    return any(isinstance(name, str) for name in getattr(X, "columns", []))


def _may_hold_text(X: Any) -> bool:
    if isinstance(X, pd.DataFrame):
        return any(dtype.kind in "OmM" for dtype in X.dtypes)
    if sparse.issparse(X) or getattr(getattr(X, "dtype", None), "kind", "O") not in "OU":
        return False
    cells = np.asarray(X, dtype=object)
    return cells.ndim == 2 and any(isinstance(cell, str) for cell in cells.flat)


def _dense(X: Any) -> Any:
    if not sparse.issparse(X):
        return X
    what = f"A sparse table of shape {X.shape}, whose centres are dense,"
    check_memory(250.0 * np.prod(X.shape, dtype=float), what, "Keep its commoner columns only.")
    return X.toarray()


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=4)
