"""Which of a table's columns are ids, dates or features."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bscc_models._wording import listing
from bscc_models.errors import InputError
from bscc_models.tables import dates, numbers
from bscc_models.tables.columns import holds_ids, is_constant, is_counter

_CLASS_NAME = re.compile(r"labels?|class|cluster|target|group", re.IGNORECASE)
_GUARD = re.compile(r"""="(.*)"|'([-=+@].*)""", re.DOTALL)


class Column(NamedTuple):
    """One column, and what the file and the options say of it.

    Attributes
    ----------
    is_index : bool
        Whether the file keeps it as the rows' names.
    is_declared, is_coded : bool
        Whether the options, or the file, say that it holds levels.
    parse : callable
        Returns its numbers, or None if it is text.
    """

    name: str
    cells: np.ndarray
    is_index: bool
    is_declared: bool
    is_coded: bool
    parse: Callable[[], np.ndarray | None]

    def written(self) -> np.ndarray:
        """Return the text, without the guards that keep it text in a spreadsheet."""
        cells = (c if isinstance(c, str) else numbers.as_text(c) for c in self.cells.tolist())
        bare = [m[m.lastindex or 0] if (m := _GUARD.fullmatch(cell)) else cell for cell in cells]
        return np.array(bare, dtype=object)

    def is_numeric(self) -> bool:
        """Whether it holds numbers, perhaps with some missing or mistyped."""
        # Two numbers do as well as two levels, and a response keeps its 0 and 1.
        if self.is_declared or (self.is_coded and len(self._values()) > 2):
            return False
        return self.parse() is not None

    def is_date(self) -> bool:
        """Whether it holds dates or times: written out, or as numbers named like a date."""
        is_plain = self.cells.dtype != object or numbers.parse_plain(self.cells[:50]) is not None
        if is_plain and not _says_when(self.name):
            return False
        return not self.is_declared and dates.are_dates(self.name, self.written())

    def should_be_dates(self) -> bool:
        """Dates in an unknown spelling must not pass for categories."""
        if self.is_date():
            return True
        if self.is_declared or not dates.is_date_name(self.name) or self.is_numeric():
            return False
        return all(re.search(r"\d\d", cell) for cell in self._values())

    def holds_ids(self) -> bool:
        """Whether it names the rows, by its place in the file or by its own name."""
        return self.is_index or holds_ids(self.name, self.cells)

    def _values(self) -> set[str]:
        return {cell for cell in self.written() if not numbers.is_missing(cell)}


def find_ids(columns: Sequence[Column], called_name: Sequence[Column]) -> str | None:
    """Choose the column that names the rows: one named like an id before unnamed row names.

    Failing those, the first column or one that is ``called_name`` serves, if it is text or dates.
    """
    candidates = [column for column in columns if column.holds_ids()]
    candidates.sort(key=lambda column: column.is_index or column.name.startswith("Unnamed"))
    for column in [columns[0], *called_name] if len(columns) > 1 else []:
        is_text = column.cells.dtype == object and not any(map(numbers.is_number, column.cells))
        if is_text or column.is_date():
            candidates.append(column)
    for column in candidates:
        cells = column.written()
        if not column.is_declared and len(set(cells)) == len(cells) and all(cells):
            return column.name
    return None


def choose_features(
    columns: Sequence[Column], keep_constant: bool, categories: bool
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Return the columns that are measurements, and notes on the others and on doubtful ones.

    With ``categories`` the caller keeps the declared columns, so they need no note.
    """
    free = [column for column in columns if not (categories and column.is_declared)]
    features, left_out = {}, dict[str, list[str]]()
    for column in free:
        if isinstance(found := _measurements(column, keep_constant), str):
            left_out.setdefault(found, []).append(column.name)
        else:
            features[column.name] = found
    advice = {"text": " --categorical takes text as categories."} if categories else {}
    notes = [
        f"Left out as {why}: {listing(names, 8)}.{advice.get(why, '')}"
        for why, names in left_out.items()
    ]
    if not features and len(free) == len(columns):
        raise InputError(" ".join(["No column of varying numbers is left.", *notes]))
    for name, values in features.items():
        counts = len(values) > 9 and is_counter(values)
        if counts or _says_when(name) or _CLASS_NAME.fullmatch(name):
            notes.append(f"{name!r} is used as a feature. If it is none, --ignore it.")
    return features, notes


def _measurements(column: Column, keep_constant: bool) -> np.ndarray | str:
    """Return a column's numbers, or the reason why it is no feature."""
    if column.is_declared:
        return "categories"
    if column.is_date():
        return "dates"
    if column.holds_ids():
        return "ids"
    if column.is_coded or (values := column.parse()) is None:
        return "text"
    if np.isnan(values).all():
        return "empty"
    return "constant" if len(values) > 1 and not keep_constant and is_constant(values) else values


def _says_when(name: str) -> bool:
    return dates.is_date_name(name) or dates.is_time_name(name)
