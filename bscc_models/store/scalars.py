"""The single values that serve as ids, names and classes, as JSON's types and back."""

import datetime as dt
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple
from uuid import UUID

import numpy as np
import pandas as pd


class Scalar(NamedTuple):
    """A type, the parts that describe a value of it, and the call that takes those parts."""

    type: Any
    parts: Callable[[Any], dict[str, Any]]
    build: Callable[..., Any]


def _as_text(cls: Any, parse: Callable[[str], Any]) -> Scalar:
    return Scalar(cls, lambda value: {"text": str(value)}, lambda text: parse(text))


def _moment(value: dt.datetime) -> dict[str, Any]:
    zone = getattr(value.tzinfo, "key", None) or getattr(value.tzinfo, "zone", None)
    return {"text": value.isoformat(), "zone": zone, "unit": getattr(value, "unit", None)}


def _timestamp(text: str, zone: str | None = None, unit: str | None = None) -> pd.Timestamp:
    moment = pd.Timestamp(text).tz_convert(zone) if zone else pd.Timestamp(text)
    return moment.as_unit(unit) if unit else moment


# A subclass stands before its base, since the first match is taken.
SCALARS = {
    "missing": Scalar(type(pd.NA), lambda _: {}, lambda: pd.NA),
    "missing_time": Scalar(type(pd.NaT), lambda _: {}, lambda: pd.NaT),
    "timestamp": Scalar(pd.Timestamp, _moment, _timestamp),
    "datetime": Scalar(dt.datetime, _moment, lambda **parts: _timestamp(**parts).to_pydatetime()),
    "date": _as_text(dt.date, dt.date.fromisoformat),
    "time": _as_text(dt.time, dt.time.fromisoformat),
    "duration": Scalar(
        pd.Timedelta,
        lambda value: {"ticks": value.to_timedelta64()},
        lambda ticks: pd.Timedelta(ticks),
    ),
    "timedelta": Scalar(
        dt.timedelta,
        lambda value: {name: getattr(value, name) for name in ("days", "seconds", "microseconds")},
        dt.timedelta,
    ),
    "numpy_time": Scalar(
        np.datetime64 | np.timedelta64,
        lambda value: {"ticks": int(value.astype(np.int64)), "dtype": value.dtype.str},
        lambda ticks, dtype: np.int64(ticks).astype(dtype),
    ),
    "period": Scalar(
        pd.Period, lambda value: {"ordinal": value.ordinal, "freq": value.freqstr}, pd.Period
    ),
    "interval": Scalar(
        pd.Interval,
        lambda value: {name: getattr(value, name) for name in ("left", "right", "closed")},
        pd.Interval,
    ),
    "uuid": _as_text(UUID, UUID),
    "decimal": _as_text(Decimal, Decimal),
    "fraction": Scalar(
        Fraction,
        lambda value: {"numerator": value.numerator, "denominator": value.denominator},
        Fraction,
    ),
    "complex": _as_text(complex, complex),
    "bytes": Scalar(bytes, lambda value: {"text": value.hex()}, lambda text: bytes.fromhex(text)),
    "set": Scalar(frozenset, lambda value: {"items": list(value)}, lambda items: frozenset(items)),
}
