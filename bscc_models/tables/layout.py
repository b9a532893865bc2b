"""Where the table lies among rows of cells: title, header, body and footer."""

import re
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bscc_models._wording import counted, listing
from bscc_models.errors import InputError
from bscc_models.tables.delimited import Row
from bscc_models.tables.numbers import UNITS, as_text, is_missing, is_number, to_number

_ID_NAME = re.compile(
    r"(?i:(.*[\W_])?(id|ids|uid|uuid|fips|fipsno|geoid)|id[\W_].*|(row|obs|case|sample|subject"
    r"|patient|record|node|serial)[\W_]?(id|no|nr|num|number|names?)|index|idx|unnamed: ?\d+)"
    r"|.*[a-z]I[dD]"
)
_COUNTER_NAME = re.compile(
    r"#|n[or]\.?|num|number|row|obs|case|sample|subject|patient|record|node|key|.*id|\.\.\.1",
    re.IGNORECASE,
)
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
_UNIT = re.compile(rf"[(\[]\D.*[)\]]|[%‰$€£]|units?|count|{UNITS}")
_LOOKAHEAD = 60


Admit = Callable[[int, bool], None]  # hears the number of rows, and whether they are pixels


class Raster(NamedTuple):
    """The rows and columns of an image, the type of its pixels, and "png" or "tiff".

    ``is_colour`` says that its first bands are red, green and blue, and ``place`` holds a
    GeoTIFF's tags.
    """

    shape: tuple[int, ...]
    dtype: str
    format: str
    is_colour: bool = False
    place: tuple[tuple, ...] = ()


class Grid(NamedTuple):
    """A table's columns before any is interpreted.

    Attributes
    ----------
    names : list of str or None
        None if the file has no header. An empty name marks an unnamed column.
    columns : list of ndarray
        Each of shape (n,): floats, or an object array of strings.
    lines : ndarray of shape (n,) or None
        The line of the file that each row came from.
    separator : str or None
        None unless the file was delimited text.
    categorical : frozenset of str
        The columns that the file declares to be categories, whatever they look like.
    indexed : bool
        Whether the file declares its first column to name the rows.
    raster : Raster or None
        Given if the rows are an image's pixels.
    """

    names: list[str] | None
    columns: list[np.ndarray]
    lines: np.ndarray | None = None
    separator: str | None = None
    categorical: frozenset[str] = frozenset()
    indexed: bool = False
    raster: Raster | None = None


def is_id_name(name: str, *, counter: bool = False) -> bool:
    """Whether a column so named holds ids. More names count if it is known to be a ``counter``."""
    return bool(_ID_NAME.fullmatch(name) or (counter and _COUNTER_NAME.fullmatch(name)))


def arrange(rows: list[Row], header: bool | None, notes: list[str]) -> Grid:
    """Find the header and the body, and explain in ``notes`` each line that is left out."""
    filled = [row for row in rows if any(row.cells)]
    plain = [row for row in filled if not _is_comment(row)] or filled
    if not filled:
        raise InputError("The table has no rows.")
    widths = Counter(len(row.cells) for row in plain)
    width = max(widths, key=lambda size: (widths[size], size))
    numeric = _numeric_columns([row for row in plain if len(row.cells) == width])

    top, named = _find_top(filled, width, numeric, header)
    if skipped := [row.line for row in filled if row.line < top.line]:
        notes.append(f"Skipped {counted(len(skipped), 'line')} above the table.")
    body = [row for row in rows if row.line >= top.line + named]
    names = [top.cells[0].lstrip("# ") or top.cells[0], *top.cells[1:]] if named else None
    if named and top.cells[0] == "#" and len(top.cells) == width + 1:
        names = top.cells[1:]
    if named and len(body) > 1 and _holds_units(body[0], numeric):
        notes.append(f"Left out line {body.pop(0).line}, which gives the units.")
    body = _trim_body(body, top if named else None, width, notes)
    if not body:
        raise InputError("The table has a header but no rows.")

    for row in body:
        if len(row.cells) < width or any(row.cells[width:]):
            raise InputError(
                f"Line {row.line} has {counted(len(row.cells), 'cell')}, but the other rows have "
                f"{width}. Look there for a lost or extra separator, or name it with --sep."
            )
    cells = np.array([row.cells[:width] for row in body], dtype=object)
    if names is not None:
        names = _fit_names(names, cells, top.line)
    used = [j for j in range(width) if (names and names[j]) or any(cells[:, j])]
    if names is None:  # only the margins can be padding
        used = list(range(used[0], used[-1] + 1))
    lines = np.array([row.line for row in body])
    cells, lines = _drop_spacers(cells[:, used], lines, notes)
    return Grid(names and [names[j] for j in used], list(cells.T), lines)


def transposed(grid: Grid, notes: list[str]) -> Grid:
    """Swap rows and columns. The first column, if it holds names, becomes the header."""
    cells = [np.array([as_text(cell) for cell in c.tolist()], dtype=object) for c in grid.columns]
    wordy = [sum(map(is_number, c[:50])) == 0 and any(c) for c in cells]
    ids = grid.names
    named = wordy[0] or (ids is not None and (grid.indexed or not ids[0] or is_id_name(ids[0])))
    kept = [j for j in range(named, len(cells)) if not wordy[j]]
    if not kept:
        raise InputError("No column of numbers is left to transpose.")
    if ids and (dropped := [ids[j] for j in range(named, len(cells)) if wordy[j]]):
        notes.append(f"Left out as text before transposing: {listing(dropped)}.")
    columns = list(np.array([cells[j] for j in kept], dtype=object).T)
    names = list(cells[0]) if named else [f"x{i}" for i in range(len(columns))]
    if ids is not None:
        names, columns = ["", *names], [np.array([ids[j] for j in kept], dtype=object), *columns]
    return Grid(names if named or ids else None, columns, None, grid.separator)


def _is_comment(row: Row) -> bool:
    first = row.cells[0] if row.cells else ""
    return first.startswith(("#", "//")) and not is_missing(first)


def _count(row: Row) -> int:
    return sum(map(bool, row.cells))


def _is_word(cell: str) -> bool:
    return not is_missing(cell) and not is_number(cell)


def _holds_units(row: Row, numeric: list[int]) -> bool:
    cells = [cell for cell in row.cells if cell.strip("-")]
    over_numbers = sum(bool(cell) for j, cell in enumerate(row.cells) if j in numeric)
    lacks_label = any(not cell for j, cell in enumerate(row.cells) if j not in numeric)
    return over_numbers > 1 - lacks_label and all(_UNIT.fullmatch(cell) for cell in cells)


def _numeric_columns(rows: list[Row]) -> list[int]:
    """Return the columns (of the first 200) that hold mostly numbers below the top rows."""
    sample = rows[:_LOOKAHEAD]
    sample = sample[len(sample) // 2 :]
    return [
        j
        for j in range(min(len(sample[0].cells), 200))
        if sum(is_number(row.cells[j]) - _is_word(row.cells[j]) for row in sample) > 0
    ]


def _find_top(
    filled: list[Row], width: int, numeric: list[int], header: bool | None
) -> tuple[Row, bool]:
    """Return the table's first row, and whether it is a header."""
    rows = [row for row in filled if not _is_comment(row)][:_LOOKAHEAD] or filled
    usual = int(np.median([_count(row) for row in rows[len(rows) // 2 :]]))

    def names_numbers(row: Row) -> bool:
        cells = [""] * (width - len(row.cells)) + row.cells
        above = [cells[j] for j in numeric]
        return any(map(_is_word, above)) and not any(map(is_number, above))

    # A header is a full row of words over the numbers, with only sparser rows above it.
    best, fullest = None, 0
    for row in rows:
        if not names_numbers(row) and _count(row) >= max(usual - 1, 1):
            break
        if names_numbers(row) and _count(row) >= usual - 1:
            size = _count(row) + (len(row.cells) == width) - (_count(row) > width) * _count(row)
            if size > fullest or (size == fullest and best and _may_be_title(best, row, width)):
                best, fullest = row, size
    if best is not None and header is not False and (width > 1 or best in rows[:5]):
        return best, True

    def is_title(row: Row) -> bool:
        lone = _count(row) == 1 and usual > 1 and _is_word(row.cells[0])
        wordy = sum(map(_is_word, row.cells)) >= _count(row) / 2
        return lone or (wordy and not width - 1 <= len(row.cells) <= width + 1)

    first = next((row for row in rows if not is_title(row)), rows[0])
    if header is False:
        return first, False
    above = [row for row in filled if row.line < first.line][-1:]
    if above and _is_comment(above[0]) and width > 1 and numeric:  # as numpy.savetxt writes it
        cells = above[0].cells
        numbered = len(cells) == width and first.cells[0] in ("0", "1")  # "#" names a counter
        if (numbered or len(cells) == width + (cells[0] == "#")) and all(cells):
            return above[0], True
    if header or not numeric:
        return first, True
    below = [row for row in rows if row.line > first.line and len(row.cells) == width]
    return first, _numbers_are_names(first, below, width, numeric)


def _may_be_title(upper: Row, lower: Row, width: int) -> bool:
    """Of two lone words over a column, is the upper a title, or the lower a stray word?"""
    set_apart = " " in upper.cells[0] or lower.line > upper.line + 1
    return _count(upper) == 1 and (width > 1 or set_apart)


def _numbers_are_names(first: Row, below: list[Row], width: int, numeric: list[int]) -> bool:
    """Decide whether a first row with numbers in it is a header: years, wavelengths, 0, 1, 2."""
    cells = [""] * (width - len(first.cells)) + first.cells
    at = [j for j in numeric if is_number(cells[j])]
    words = [cells[j] for j in numeric if _is_word(cells[j])]
    if len(words) > len(at) or is_id_name(cells[0]) or cells[0].lower() in ("name", "gene"):
        return True

    def values(row: list[str]) -> np.ndarray:
        found = (to_number(row[j].replace(",", "."), ".") for j in at)
        return np.array(list(found), dtype=float)

    def evenly_spaced(row: np.ndarray) -> bool:
        steps = np.diff(row)
        return len(row) > 1 and steps[0] != 0 and np.allclose(steps, steps[0], rtol=0.02, atol=0)

    top, rest = values(cells), np.array([values(row.cells) for row in below])
    unlike = False
    if len(rest) > 2 and len(at) > 1 and np.isfinite(top).all():
        low, high = np.fmin.reduce(rest), np.fmax.reduce(rest)
        outside = np.all((top < 2 * low - high) | (top > 2 * high - low))
        whole = all(cells[j].isdigit() for j in at) and np.mean(rest % 1 > 0) > 0.8
        ordered = np.all(np.diff(top) > 0) or np.all(np.diff(top) < 0)
        unlike = bool(ordered and (outside or (whole and evenly_spaced(top))))
    years = unlike and evenly_spaced(top) and all(re.fullmatch(r"[12]\d{3}", cells[j]) for j in at)
    regular = evenly_spaced(top) and not any(map(evenly_spaced, rest[:3]))
    labelled = bool(words) or not cells[0]
    counting = np.array_equal(top, np.arange(len(top)))
    if (
        years
        or (regular and len(at) >= 6)
        or (unlike and (labelled or len(at) >= 4 or (counting and len(at) == 3)))
        or (counting and not cells[0] and len(at) == width - 1)
    ):
        return True
    # pandas calls unnamed columns 0, 1, 2, which could also be a row of data.
    default = cells == [str(j) for j in range(width)] and len(rest) > 2
    default = default and (np.mean(rest % 1 > 0) > 0.8 or (width > 2 and rest.max() > width))
    if words or default or (unlike and len(at) > 2):
        raise InputError(
            f"Line {first.line} ({listing(words or first.cells, 3)}) could be column names or "
            "data. Say which with --header or --no-header."
        )
    return False


def _trim_body(body: list[Row], header: Row | None, width: int, notes: list[str]) -> list[Row]:
    """Leave out blank lines, comments, repeats of the header, footnotes and a row of totals."""

    def strip_ends(rows: list[Row]) -> list[Row]:
        at = [k for k, row in enumerate(rows) if any(row.cells) or row.cells == [""]]
        return rows[: at[-1] + 1] if at else []

    body = strip_ends(body)
    while len(body) > 1:
        last = body[-1]
        lone = _count(last) == 1 and width > 1 and _is_word(last.cells[0])
        apart = not any(body[-2].cells)
        prose = " " in last.cells[0] and (len(last.cells) == 1 or ": " in last.cells[0])
        label = next(filter(None, last.cells), "")
        if _TOTAL.fullmatch(label) and not any(label in row.cells for row in body[:-1]):
            notes.append(f"Left out line {last.line}, which is a row of totals ({label!r}).")
        elif lone and (apart or prose):
            notes.append(f"Left out line {last.line}, which is a footnote.")
        else:
            break
        body = strip_ends(body[:-1])

    kept: list[Row] = []
    # In a single column an empty line is an empty cell, unless the file is double-spaced.
    gaps_are_cells = width == 1 and sum(not row.cells for row in body) < 0.45 * len(body)
    for row in body:
        if header is not None and row.cells == header.cells and any(map(_is_word, row.cells)):
            notes.append(f"Left out line {row.line}, which repeats the header.")
        elif not any(row.cells):
            if (len(row.cells) >= width or gaps_are_cells) and (kept or row.cells == [""]):
                kept.append(Row(row.line, [""] * width))
        elif not _is_comment(row) or (len(row.cells) == width and _count(row) > 1):
            kept.append(row)
    return kept


def _drop_spacers(
    cells: np.ndarray, lines: np.ndarray, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Drop rows of empty cells if real rows all have a label; otherwise they are missing data."""
    empty = (cells == "").all(axis=1)
    if not empty.any():
        return cells, lines
    real = cells[~empty]
    counter = all(cell.isdigit() for cell in real[:, 0]) and len(set(real[:, 0])) == len(real)
    if (counter and real.shape[1] > 1) or any(all(map(_is_word, column)) for column in real.T):
        return real, lines[~empty]
    notes.append(
        f"Kept {counted(int(empty.sum()), 'empty row')} as missing data (line "
        f"{listing(lines[empty], quote=False)}). Delete any that is only a gap."
    )
    return cells, lines


def _could_be_row_names(cells: np.ndarray) -> bool:
    return len(set(cells)) == len(cells) and not any("." in c and is_number(c) for c in cells)


def _fit_names(names: list[str], cells: np.ndarray, line: int) -> list[str]:
    width = cells.shape[1]
    while len(names) > width and not names[-1]:
        names = names[:-1]
    if len(names) < width and not (cells[:, len(names) :] != "").any():  # a trailing separator
        return names + [""] * (width - len(names))
    if len(names) == width - 1 and _could_be_row_names(cells[:, 0]):
        return ["", *names]  # R writes no header cell above them
    if len(names) != width:
        raise InputError(
            f"The header on line {line} has {counted(len(names), 'name')}, but the rows have "
            f"{counted(width, 'cell')}. Name every column, or the separator with --sep."
        )
    return names
