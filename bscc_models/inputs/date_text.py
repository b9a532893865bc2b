"""The spellings of dates and times.

Only what is listed here is a date. A general parser would also find one in "May", "3" and "1-2".
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:length]: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for length in (3, 4, len(name))
}
_YEAR = r"(?P<year>(?:1[6-9]|2[0-2])\d\d)"
_ANY_YEAR = r"(?P<year>(?:1[6-9]|2[0-2])?\d\d)"
_NAME = rf"(?P<month>{'|'.join(_MONTHS)})\.?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_CLOCK = (
    r"(?P<hour>\d\d?)(?=:|\s*[ap]\.?m)(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?)?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?"
)
_ZONE = r"\s*(?:z|utc|gmt)?(?P<zone>[+-]\d\d(?::?\d\d)?)?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?"
_DAYS = (
    rf"{_YEAR}[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
    rf"(?P<one>\d\d?)[-/.](?P<other>\d\d?)[-/.]{_YEAR}",
    r"(?P<one>\d\d?)/(?P<other>\d\d?)/(?P<year>\d\d)",
    r"(?P<one>\d\d)[-.](?P<other>\d\d)[-.](?P<year>\d\d)",  # 1.2.10 is a version
    rf"{_DAY}[-/ ]?{_NAME}[-/, ]*{_ANY_YEAR}",
    rf"{_NAME}[-/ ]{_DAY}[-/, ]+{_ANY_YEAR}",
    rf"{_YEAR}[-/ ]{_NAME}[-/ ]{_DAY}",
)
_PERIODS = (
    rf"{_YEAR}[-/m](?P<month>\d\d?)",
    rf"(?P<month>\d\d?)[-/]{_YEAR}",
    rf"{_NAME}[-/, ]*{_YEAR}",
    rf"{_NAME}[-/'](?P<year>\d\d)",
    rf"{_YEAR}[-/ ]?{_NAME}",
    rf"{_YEAR}[-/ ]?q(?P<quarter>[1-4])",
    rf"q(?P<quarter>[1-4])[-/ ]?{_YEAR}",
    rf"{_YEAR}[- ]?w(?P<week>[0-5]?\d)",
    rf"{_YEAR}-(?P<month>\d\d)-(?P<day>\d\d)/\d{{4}}-\d\d-\d\d",  # pandas' weeks
)
_SPELLINGS = [
    re.compile(pattern, re.IGNORECASE | re.ASCII)
    for pattern in (
        *(rf"{_WEEKDAY}{day}(?:[t, ]+{_CLOCK}{_ZONE})?" for day in _DAYS),
        *_PERIODS,
        _CLOCK,
    )
]
_GLANCE = 50  # cells that are tried before the whole column is


def read_text(texts: Sequence[str], day_first: bool | None) -> list[pd.Index]:
    """Read texts as moments, with NaT for those that are none.

    There is no reading if they are plainly something else, and there are two (day first, then
    month first) if ``day_first`` is None and they are written like 01/02/2020.
    """
    if not any(map(_parts, texts[:_GLANCE])):
        return []
    parts = pd.DataFrame([_parts(text) for text in texts]).reindex(columns=_PARTS)
    numbers = parts.drop(columns=["half", "zone"]).astype(float)
    clock = _clock(numbers, parts["half"]) - _offsets(parts["zone"])
    if numbers["year"].isna().all():
        return [pd.TimedeltaIndex(clock.where(numbers["hour"].notna()))]
    orders = [True, False] if day_first is None and parts["one"].notna().any() else [day_first]
    return [pd.DatetimeIndex(_midnights(numbers, bool(order)) + clock) for order in orders]


_PARTS = sorted({name for spelling in _SPELLINGS for name in spelling.groupindex})


def _parts(text: str) -> dict[str, str | int]:
    for spelling in _SPELLINGS:
        if found := spelling.fullmatch(text):
            named = {name: part.lower() for name, part in found.groupdict().items() if part}
            return {name: _MONTHS.get(part, part.replace(",", ".")) for name, part in named.items()}
    return {}


def _midnights(numbers: pd.DataFrame, day_first: bool) -> pd.Series:
    day, month = (numbers[part] for part in ("one", "other")[:: 1 if day_first else -1])
    calendar = {
        "year": _with_century(numbers["year"]),
        "month": numbers["month"].fillna(month).fillna(3 * numbers["quarter"] - 2).fillna(1),
        "day": numbers["day"].fillna(day).fillna(1 + 3 * numbers["week"].notna()),
    }
    packed = (10_000 * calendar["year"] + 100 * calendar["month"] + calendar["day"]).fillna(0)
    dates = pd.to_datetime(packed.astype(int).astype(str), format="%Y%m%d", errors="coerce")
    to_monday = 7 * (numbers["week"] - 1) - dates.dt.day_of_week  # 4 January is in ISO's week 1
    return dates + pd.to_timedelta(to_monday.fillna(0), unit="D")


def _with_century(years: pd.Series) -> pd.Series:
    """Read two digits as 1969 to 2068, unless that would cut a run of years in two."""
    short, first = np.unique(years[years < 100]), 69
    if len(short) > 1 and np.ptp(short + 100 * (short < first)) > 50:
        first = short[np.diff(short, prepend=short[-1] - 100).argmax()]
    return years.where(years >= 100, years + np.where(years >= first, 1900, 2000))


def _clock(numbers: pd.DataFrame, half: pd.Series) -> pd.Series:
    hour, minute, second = (numbers[part].fillna(0) for part in ("hour", "minute", "second"))
    valid = (hour <= np.where(half.isna(), 24, 12)) & (minute < 60) & (second < 61)
    hour = hour.where(half.isna(), hour % 12 + 12 * (half == "p"))
    microseconds = (1e6 * (3600 * hour + 60 * minute + second)).round()
    return pd.to_timedelta(microseconds.where(valid), unit="us")


def _offsets(zones: pd.Series) -> pd.Series:
    def minutes(zone: str) -> int:
        return int(zone[0] + "1") * (60 * int(zone[1:3]) + int(zone[3:].lstrip(":") or 0))

    return pd.to_timedelta(zones.map(minutes, na_action="ignore").astype(float).fillna(0), "min")
