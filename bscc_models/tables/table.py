"""The one reader of table files."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bscc_models._wording import counted, listing, suggestion
from bscc_models.errors import InputError
from bscc_models.tables import numbers
from bscc_models.tables.columns import NumberReader, holds_ids, is_constant, is_counter
from bscc_models.tables.formats import read_grid
from bscc_models.tables.layout import Grid, transposed
from bscc_models.tables.numbers import as_text
from bscc_models.tables.options import ReadOptions
from bscc_models.tables.text import naming
from bscc_models.validation import check_choice

_CLASS_NAME = re.compile(r"labels?|class|cluster|target|group", re.IGNORECASE)


def read_table(path: str | Path, options: ReadOptions | None = None, **settings: Any) -> "Table":
    """Read delimited text, a workbook, Parquet, NumPy, ARFF or a map's attributes.

    Parameters
    ----------
    path : path
    options : ReadOptions, optional
    **settings
        The fields of `ReadOptions`, in place of ``options``.

    Raises
    ------
    InputError
        If the file is broken or can be read in two ways.
    """
    options = options or ReadOptions(**settings)
    check_choice("--decimal", options.decimal, (None, ".", ","))
    path, notes = Path(path), list[str]()
    with naming(path):
        grid = read_grid(path, options, notes)
        if not grid.columns or not len(grid.columns[0]):
            raise InputError("The table has no rows.")
        if options.transpose:
            grid = transposed(grid, notes)
        return Table(path, grid, options, notes)


class Table:
    """A file's rows and columns. A column is interpreted only when it is asked for.

    Columns are found by name, whatever the case and the padding.

    Attributes
    ----------
    names : list of str
        The columns' names; x0, x1, ... if the file has none.
    ids : ndarray of shape (n,)
        The rows' ids as written, or "1", "2", ... if the file has none.
    id_column : str or None
        The column that the ids came from.
    categorical : list of str
        The columns that the options declare to hold levels.
    has_header : bool
    notes : list of str
        Every decision that the user should know of. Asking for columns adds to it.
    """

    def __init__(self, path: Path, grid: Grid, options: ReadOptions, notes: list[str]) -> None:
        self.path, self.options, self.notes, self._grid = path, options, notes, grid
        self.has_header = grid.names is not None
        if not self.has_header and grid.lines is not None and options.header is None:
            self._note("The file has no header, so its columns are called x0, x1, ...")
        self.names = self._unique_names()
        self._numbers = NumberReader(grid, options.decimal, self.place, self._note)
        self._cells = dict(zip(self.names, grid.columns, strict=True))
        self.categorical = list(map(self.resolve, self._listed(options.categorical)))
        self.id_column = self.resolve(options.id_column) if options.id_column else self._find_ids()
        if self.id_column is None:
            self.ids = np.arange(1, len(self) + 1).astype(str).astype(object)
        else:
            self.ids = self._written(self.id_column)

    def __len__(self) -> int:
        return len(self._grid.columns[0])

    def resolve(self, name: str) -> str:
        """Return the column's name as the file spells it."""
        if name in self._cells:
            return name
        matches = self._by_folded_name.get(_fold(name), [])
        if len(matches) > 1:
            raise InputError(f"Column {name!r} could be {listing(matches)}. Spell it exactly.")
        if not matches:
            raise InputError(
                f"{self.path.name} has no column {name!r}.{suggestion(name, self.names)} "
                f"Its columns are {listing(self.names, 12)}."
            )
        return matches[0]

    def text(self, name: str) -> pd.Series:
        """Return a column as it is written, with None where it is missing."""
        name = self.resolve(name)
        cells = [None if numbers.is_missing(cell) else cell for cell in self._written(name)]
        return pd.Series(cells, index=self._index(), name=name, dtype=object)

    def levels(self, name: str) -> pd.Series:
        """Return a column as categories, in which 1 and 1.0 are one level."""
        name = self.resolve(name)
        cells = [numbers.as_level(cell, name in self.categorical) for cell in self._written(name)]
        return pd.Series(cells, index=self._index(), name=name, dtype=object).astype("category")

    def is_numeric(self, name: str) -> bool:
        """Whether a column holds numbers, perhaps with some missing or mistyped."""
        name = self.resolve(name)
        # Two numbers do as well as two levels, and a response keeps its 0 and 1.
        if name in self.categorical or (
            name in self._grid.categorical and self.text(name).nunique() > 2
        ):
            return False
        with naming(self.path):
            return self._parse(name, required=False) is not None

    def values(self, name: str) -> np.ndarray:
        """Return a column's numbers, missing and infinite ones included."""
        with naming(self.path):
            return np.asarray(self._parse(self.resolve(name), required=True))

    def column(self, name: str, *, allow_missing: bool = False) -> pd.Series:
        """Return one column of numbers, indexed by id."""
        return self.numeric([name], allow_missing=allow_missing).iloc[:, 0]

    def numeric(self, names: Iterable[str], *, allow_missing: bool = False) -> pd.DataFrame:
        """Return the named columns as floats, indexed by id."""
        columns = {name: self.values(name) for name in map(self.resolve, names)}
        with naming(self.path):
            return self._frame(columns, allow_missing)

    def mixed(self, names: Iterable[str]) -> pd.DataFrame:
        """Return complete columns, indexed by id: numbers as floats, and text as categories."""
        names = list(map(self.resolve, names))
        frame = self.numeric(filter(self.is_numeric, names))
        for name in (name for name in names if name not in frame):
            cells = self.levels(name)
            if cells.isna().any():
                raise InputError(
                    f"{self.path.name}: Column {name!r} is empty in "
                    f"{self.place(int(cells.isna().argmax()))}. Fill it in or remove the row."
                )
            frame[name] = cells.array
        return frame[names]

    def unused(self, taken: Iterable[str] = ()) -> list[str]:
        """Return the columns that are not the ids, not ignored and not among those taken."""
        skipped = {self.id_column, *map(self.resolve, [*taken, *self._listed(self.options.ignore)])}
        return [name for name in self.names if name not in skipped]

    def features(
        self,
        *,
        exclude: Iterable[str] = (),
        allow_missing: bool = False,
        keep_constant: bool = False,
        categories: bool = False,
    ) -> pd.DataFrame:
        """Return every column that is a measurement, indexed by id.

        Ids, text, dates, empty and constant columns are left out with a note; those in
        ``exclude`` or ignored by the options, without one. With ``categories``, the columns
        declared categorical are kept, as categories.
        """
        free = self.unused(exclude)
        levels = [name for name in free if categories and name in self.categorical]
        columns, left_out = {}, dict[str, list[str]]()
        with naming(self.path):
            for name in (name for name in free if name not in levels):
                if isinstance(found := self._measurements(name, keep_constant), str):
                    left_out.setdefault(found, []).append(name)
                else:
                    columns[name] = found
            advice = {"text": " --categorical takes text as categories."} if categories else {}
            reasons = [
                f"Left out as {why}: {listing(names, 8)}.{advice.get(why, '')}"
                for why, names in left_out.items()
            ]
            if not columns and not levels:
                raise InputError(" ".join(["No column of varying numbers is left.", *reasons]))
            for reason in reasons:
                self._note(reason)
            for name, values in columns.items():
                if _CLASS_NAME.fullmatch(name) or (len(self) > 9 and is_counter(values)):
                    self._note(f"{name!r} is used as a feature. If it is none, --ignore it.")
            frame = self._frame(columns, allow_missing)
        for name in levels:
            frame[name] = (self.levels(name) if allow_missing else self.mixed([name])[name]).array
        return frame[[name for name in free if name in frame]] if levels else frame

    def place(self, row: int) -> str:
        """Name a row (counted from 0) so that the user can find it in the file."""
        details = [] if self._grid.lines is None else [f"line {self._grid.lines[row]}"]
        if self.id_column is not None:
            details.append(f"id {self.ids[row]!r}")
        return f"row {row + 1}" + (f" ({', '.join(details)})" if details else "")

    @cached_property
    def _by_folded_name(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for name in self.names:
            found.setdefault(_fold(name), []).append(name)
        return found

    def _listed(self, entries: Iterable[str]) -> Iterator[str]:
        """Split an option's entries at commas, unless a comma is part of a column's name."""
        for entry in [entries] if isinstance(entries, str) else entries:
            whole = _fold(entry) in self._by_folded_name
            yield from [entry] if whole else filter(str.strip, entry.split(","))

    def _note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def _index(self) -> pd.Index:
        return pd.Index(self.ids, name="id", dtype=object)

    def _written(self, name: str) -> np.ndarray:
        """Return a column's text, without the guards that keep it text in a spreadsheet."""
        guard = re.compile(r"""="(.*)"|'([-=+@].*)""", re.DOTALL)
        cells = (c if isinstance(c, str) else as_text(c) for c in self._cells[name].tolist())
        bare = [m[m.lastindex or 0] if (m := guard.fullmatch(cell)) else cell for cell in cells]
        return np.array(bare, dtype=object)

    def _unique_names(self) -> list[str]:
        written = self._grid.names or [""] * len(self._grid.columns)
        names, seen = [], Counter[str]()
        for j, name in enumerate(written):
            name = " ".join(name.split()) or ("row names" if self.has_header and not j else f"x{j}")
            while seen[name]:
                seen[name] += 1
                self._note(f"Several columns are named {name!r}; the later ones are numbered.")
                name = f"{name} ({seen[name]})"
            seen[name] += 1
            names.append(name)
        return names

    def _find_ids(self) -> str | None:
        """Choose the column that names the rows: one named like an id before unnamed row names."""
        candidates = list(filter(self._holds_ids, self.names))
        candidates.sort(key=lambda name: self._is_index(name) or name.startswith("Unnamed"))
        for name in [self.names[0], *(name for name in self.names if _fold(name) == "name")]:
            written = self._cells[name].dtype == object and len(self.names) > 1
            if written and not any(map(numbers.is_number, self._cells[name])):
                candidates.append(name)
        for name in candidates:
            cells = self._written(name)
            if name not in self.categorical and len(set(cells)) == len(cells) and all(cells):
                self._note(f"Rows are identified by {name!r} (--id names another column).")
                return name
        return None

    def _is_index(self, name: str) -> bool:
        return name == "row names" or (self._grid.indexed and name == self.names[0])

    def _holds_ids(self, name: str) -> bool:
        return self._is_index(name) or holds_ids(name, self._cells[name])

    def _measurements(self, name: str, keep_constant: bool) -> np.ndarray | str:
        """Return a column's numbers, or the reason why it is no feature."""
        if name in self.categorical:
            return "categories"
        if self._holds_ids(name):
            return "ids"
        if name in self._grid.categorical or (values := self._parse(name, required=False)) is None:
            return "text"
        if np.isnan(values).all():
            return "empty"
        return "constant" if len(self) > 1 and not keep_constant and is_constant(values) else values

    def _parse(self, name: str, *, required: bool) -> np.ndarray | None:
        return self._numbers.read(name, self._cells[name], required=required)

    def _frame(self, columns: dict[str, Any], allow_missing: bool) -> pd.DataFrame:
        names = list(columns)
        values = np.array(list(columns.values())).reshape(len(names), len(self)).T

        def places(mask: np.ndarray) -> str:
            cells = np.argwhere(mask)[:3]
            return "; ".join(f"{self.place(i)}, column {names[j]!r}" for i, j in cells)

        if np.isinf(values).any():
            raise InputError(
                f"There is an infinite value in {places(np.isinf(values))}. Correct the cell, or "
                "empty it if the value is missing."
            )
        if (missing := np.isnan(values)).any():
            extent = (
                f"{counted(int(missing.sum()), 'missing cell')} in "
                f"{counted(int(missing.any(axis=1).sum()), 'row')}"
            )
            if not allow_missing:
                raise InputError(
                    f"This model cannot impute the {extent}, starting with {places(missing)}. "
                    "Fill them in or remove those rows."
                )
            self._note(f"The model imputes {extent}.")
        return pd.DataFrame(values, index=self._index(), columns=names)


def _fold(name: str) -> str:
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFKC", name).strip()).casefold()
