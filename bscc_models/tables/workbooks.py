"""The cells of an Excel workbook, as rows of text."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import datetime, time
from itertools import pairwise
from typing import Any, NamedTuple

from bscc_models._wording import listing
from bscc_models.errors import InputError
from bscc_models.tables.delimited import Row
from bscc_models.tables.numbers import as_text
from bscc_models.validation import check_memory

_LAST_ROW = 1_048_576  # Excel's own limit
_LONGEST_GAP = 10_000


class _Sheet(NamedTuple):
    """The text of filled cells by row and column, and the cells that may be unworked formulas."""

    cells: dict[int, dict[int, str]]
    blanks: set[tuple[int, int]]

    @property
    def size(self) -> int:
        return sum(map(len, self.cells.values()))


def sheet_rows(data: bytes, wanted: str | None, notes: list[str]) -> list[Row]:
    """Return the rows of the wanted sheet, or of the one that holds the table."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
        sheets = {sheet.title: sheet for sheet in _open(data, values=True).worksheets}
        if wanted is not None and wanted not in sheets:
            raise InputError(f"There is no sheet {wanted!r}, only {listing(sheets, 20)}.")
        visible = [name for name in sheets if sheets[name].sheet_state == "visible"]
        found = {name: _read(sheets[name]) for name in (visible if wanted is None else [wanted])}
        name = _largest(found, notes)
        _check_formulas(data, name, found[name])
    return _dense(found[name].cells)


def _open(data: bytes, *, values: bool) -> Any:
    import openpyxl

    return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)


def _stored_cells(sheet: Any) -> Iterator[Any]:
    from openpyxl.cell.read_only import EMPTY_CELL

    sheet.reset_dimensions()  # some writers record a wrong size
    for number, row in enumerate(sheet.iter_rows(), 1):
        if number > _LAST_ROW:
            raise InputError(f"Sheet {sheet.title!r} goes past the limit of {_LAST_ROW:,} rows.")
        if row:
            yield from [cell for cell in row if cell is not EMPTY_CELL]


def _read(sheet: Any) -> _Sheet:
    found = _Sheet({}, set())
    for cell in _stored_cells(sheet):
        if cell.value is None and cell.data_type != "str":  # "str" is a formula that gave ""
            found.blanks.add((cell.row, cell.column))
        elif text := _text(cell):
            found.cells.setdefault(cell.row, {})[cell.column] = text
    return found


def _text(cell: Any) -> str:
    value, style = cell.value, cell.number_format or ""
    if isinstance(value, datetime) and value.time() == time() and "h" not in style.lower():
        return value.date().isoformat()
    padded = isinstance(value, int) and re.fullmatch("00+", style)
    return as_text(value).zfill(len(style) if padded else 0)


def _largest(found: dict[str, _Sheet], notes: list[str]) -> str:
    sizes = {name: sheet.size for name, sheet in found.items()}
    largest = max(sizes, key=sizes.__getitem__)
    if others := [name for name, size in sizes.items() if size and name != largest]:
        if max(sizes[name] for name in others) > sizes[largest] / 4:
            raise InputError(
                f"The workbook has tables on {listing([largest, *others])}. Choose with --sheet."
            )
        notes.append(f"Read sheet {largest!r}, not {listing(others)} (--sheet chooses another).")
    return largest


def _check_formulas(data: bytes, name: str, sheet: _Sheet) -> None:
    """Refuse formulas that a program wrote and no spreadsheet has worked out.

    They hold no value, or all hold 0 in a workbook that asks to be calculated when it is opened.
    """
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        is_stale = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
    has_zeros = is_stale and any("0" in row.values() for row in sheet.cells.values())
    if not sheet.blanks and not has_zeros:
        return
    formulas = [c for c in _stored_cells(_open(data, values=False)[name]) if c.data_type == "f"]
    unworked = [cell for cell in formulas if (cell.row, cell.column) in sheet.blanks]
    if has_zeros and all(sheet.cells.get(c.row, {}).get(c.column) == "0" for c in formulas):
        unworked = formulas
    if unworked:
        cells = listing([cell.coordinate for cell in unworked], 3, quote=False)
        raise InputError(
            f"Sheet {name!r} has a formula with no stored value in cell {cells}. Open the file "
            "in Excel or LibreOffice and save it, which stores the values."
        )


def _dense(cells: dict[int, dict[int, str]]) -> list[Row]:
    """Fill in the empty cells between filled ones. Columns that hold nothing are left out."""
    from openpyxl.utils import get_column_letter

    lines = sorted(cells)
    columns = sorted({column for row in cells.values() for column in row})
    for above, line in pairwise(lines):
        if line - above > _LONGEST_GAP:
            raise InputError(
                f"Cell {get_column_letter(min(cells[line]))}{line} lies {line - above:,} rows "
                f"below the table, and the limit is {_LONGEST_GAP:,}. Delete it or move it up."
            )
    span = range(lines[0], lines[-1] + 1) if lines else range(0)
    what = f"A sheet of {len(span):,} rows and {len(columns):,} columns"
    check_memory(40 * len(span) * len(columns), what, "Delete the cells outside the table.")
    return [Row(line, [cells.get(line, {}).get(j, "") for j in columns]) for line in span]
