"""Columns of dates in a file: written out, or as the numbers that programs store."""

import re

import numpy as np
import pandas as pd

from bscc_models.errors import InputError
from bscc_models.inputs.dates import AmbiguousDates, holds_dates, holds_serial_dates, parse_dates
from bscc_models.tables import numbers

_DATE_WORDS = {"date", "datetime", "timestamp", "datum", "fecha"}
_TIME_WORDS = {*_DATE_WORDS, "time", "t", "year", "quarter", "month", "week", "day", "period"}
_SPREADSHEET_EPOCH = pd.Timestamp("1899-12-30")
_UNIX_SECONDS = (3e8, 4e9)  # 1979 to 2096


def is_date_name(name: str) -> bool:
    """Whether a column so named is meant to hold dates."""
    return bool(_words(name) & _DATE_WORDS)


def is_time_name(name: str) -> bool:
    """Whether a column so named may say when, as ``year`` does, or may be a measurement."""
    return bool(_words(name)) and _words(name) <= _TIME_WORDS


def comes_round(name: str) -> bool:
    """Whether the numbers in a column so named may start again, as months do."""
    return bool(_words(name) & {"quarter", "month", "week", "day"})


def are_dates(name: str, cells: np.ndarray) -> bool:
    """Whether cells of text are dates, be they ambiguous or with a few slips."""
    return _from_numbers(name, cells) is not None or holds_dates(_present(cells))


def read_dates(name: str, cells: np.ndarray, day_first: bool | None) -> pd.Index | None:
    """Return cells of text as moments, NaT where missing, or None if they are something else."""
    if (moments := _from_numbers(name, cells)) is not None:
        return moments
    try:
        return parse_dates(_present(cells), f"Column {name!r}", day_first)
    except InputError as error:
        raise for_files(error) from None


def for_files(error: Exception) -> InputError:
    """Reword a complaint about dates, with the options and the row numbers of a file."""
    message = re.sub(r"\brow (\d+)", lambda match: f"row {int(match[1]) + 1}", str(error))
    remedy = "Say which with --day-first or --month-first."
    message = re.sub(r"Write them as .* dayfirst\.", remedy, message)
    return (AmbiguousDates if isinstance(error, AmbiguousDates) else InputError)(message)


def _words(name: str) -> set[str]:
    return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)}


def _present(cells: np.ndarray) -> np.ndarray:
    return np.array([None if numbers.is_missing(cell) else cell for cell in cells], dtype=object)


def _from_numbers(name: str, cells: np.ndarray) -> pd.DatetimeIndex | None:
    """Read a spreadsheet's day numbers, 20200131 or Unix time, in a column named like a date."""
    if not is_date_name(name) and not is_time_name(name):
        return None
    values, words = numbers.parse(cells, numbers.decimal_mark(cells) or ".")
    known = values[~np.isnan(values)]
    if words.any() or not len(known):
        return None
    if holds_serial_dates(name, known) and known.max() < 1e6:
        return (_SPREADSHEET_EPOCH + pd.to_timedelta(values, unit="D")).round("s")
    if (known % 1 == 0).all() and known.min() >= 19_000_101 and known.max() <= 21_001_231:
        packed = pd.to_datetime(_present(cells), format="%Y%m%d", errors="coerce")
        return packed if packed.notna().sum() == len(known) else None
    for unit, scale in (("s", 1), ("ms", 1e3), ("us", 1e6), ("ns", 1e9)):
        low, high = scale * np.array(_UNIX_SECONDS)
        if is_date_name(name) and low < known.min() and known.max() < high:
            return pd.to_datetime(values, unit=unit)
    return None
