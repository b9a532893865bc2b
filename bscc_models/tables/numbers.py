"""Numbers as people and spreadsheets write them."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

MISSING = frozenset({"", "na", "nan", "n/a", "#n/a", "<na>", "null", "none", "?", ".", "-"})
_GAPS = {spelling: "nan" for word in MISSING for spelling in (word, word.upper())}
_SPECIAL = {"true": 1.0, "false": 0.0} | {
    sign + word: float(sign + "inf") for sign in ("", "+", "-") for word in ("inf", "infinity", "∞")
}
UNITS = (
    r"(?:[kmcdnµμ]?(?:[gmslL]|mol|Pa|Hz|[JWVN])[23²³]?/?){1,2}|°[CF]?|ppm|ha|h|min|days?|years?"
    r"|lbs?|ft|USD|EUR|GBP"
)
_UNIT = re.compile(rf"^([-+(]?)([$€£¥₹]) ?|(?<=\d)( ?[$€£¥₹%]| (?:{UNITS}))(?=\)?$)")
_THOUSANDS_OR_DECIMALS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:(?:[{group} '’]\d{{3}})+|(?:{group}\d\d)+{group}\d{{3}})"
    point = re.escape(decimal)
    fraction = rf"{point}\d*" if decimal == "." else rf"{point}\d+"
    return re.compile(
        rf"[-+]?(?:(?:{grouped}|\d+)(?:{fraction})?|{point}\d+)(?:[eE][-+]?\d+)?", re.ASCII
    )


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", r"\.")}


def as_text(value: Any) -> str:
    """Write a typed cell as a text file would have it."""
    if isinstance(value, bytes):
        return value.decode(errors="replace").strip()
    if np.ndim(value) == 0 and pd.isna(value):
        return ""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    return unicodedata.normalize("NFC", str(value).strip())


def as_level(cell: str, declared: bool) -> str | None:
    """Spell a category so that 1 and 1.0 agree. Among ``declared`` levels, "none" is one."""
    if is_missing(cell) and not (declared and cell.lower() == "none"):
        return None
    return whole[1] if (whole := re.fullmatch(r"(-?\d+)[.,]00?", cell)) else cell


def is_missing(cell: str) -> bool:
    """Whether the cell is empty or one of the usual words for a missing value."""
    return cell.lower() in MISSING and cell != "Na"  # sodium


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None


def to_number(cell: str, decimal: str) -> float | None:
    """Return the cell's value with the given decimal mark, or None if it is no number."""
    if not _NUMBER[decimal].fullmatch(cell):
        cell = _plain(cell)
        if not _NUMBER[decimal].fullmatch(cell):
            return _SPECIAL.get(cell.lower())
    digits = re.sub("[ '’,]" if decimal == "." else "[ '’.]", "", cell)
    return float(digits.replace(",", "."))


def units(cells: Iterable[str]) -> set[str]:
    """Return the currency signs, per cent signs and units that stand beside numbers."""
    found = (_UNIT.search(unicodedata.normalize("NFKC", cell)) for cell in set(cells))
    return {(match[2] or match[3]).strip() for match in found if match}


def decimal_mark(cells: np.ndarray) -> str | None:
    """Return the decimal mark that most of a column's telling cells use, if any cell tells."""
    text = "".join(cells.tolist())
    if "." not in text and "," not in text:
        return None
    votes = {".": 0, ",": 0}
    for cell in cells:
        fits = [mark for mark in votes if to_number(cell, mark) is not None]
        if len(fits) == 1:
            votes[fits[0]] += 1
            if "," not in text or votes[fits[0]] == 10:
                break
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def ambiguous_cell(cells: np.ndarray) -> str | None:
    """Return the first cell like 1,234 or 1.234, whose value depends on the decimal mark."""
    return next((cell for cell in cells if _THOUSANDS_OR_DECIMALS.fullmatch(_plain(cell))), None)


def parse_plain(cells: np.ndarray) -> np.ndarray | None:
    """Convert a column quickly if it is written as a program writes it."""
    texts = cells.tolist()
    if "_" in "".join(texts):  # Python would read 2020_01 as one number
        return None
    try:
        return np.array([float(_GAPS.get(text, text)) for text in texts])
    except ValueError:
        return None


def parse(cells: np.ndarray, decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """Return a column's values, NaN where there is none, and a mask of the cells that are words."""
    known = {cell: np.nan if is_missing(cell) else to_number(cell, decimal) for cell in set(cells)}
    values = [known[cell] for cell in cells]
    return np.array(values, dtype=float), np.array([v is None for v in values], dtype=bool)


def _plain(cell: str) -> str:
    """Undo typography: wide digits, true minus signs, units, accountants' negatives."""
    cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("–", "-").lstrip("'")
    cell = _UNIT.sub(lambda match: match[1] or "", cell)
    if cell[:1] == "(" and cell[-1:] == ")":
        return "-" + cell[1:-1]
    return "-" + cell[:-1] if cell[-1:] == "-" else cell
