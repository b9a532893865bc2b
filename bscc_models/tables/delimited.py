"""Text with separators, split into rows of cells."""

import csv
import re
from collections import Counter
from typing import NamedTuple

from bscc_models.errors import InputError
from bscc_models.tables.numbers import is_number
from bscc_models.validation import check_memory

_NAMED_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 100, 20_000
_COLUMN_COST = 1000  # bytes of memory for the objects that hold one column


class Row(NamedTuple):
    """The stripped cells of one record, and the line of the file on which it starts."""

    line: int
    cells: list[str]


def split_text(text: str, separator: str | None, decimal: str | None) -> tuple[list[Row], str]:
    """Return the rows of delimited text, and the separator (empty for a single column)."""
    if re.match(r"\s*(<!doctype|<html|<\?xml|\{\s*\"|\[\s*[\[{])", text, re.IGNORECASE):
        raise InputError("This is a web page, XML or JSON, not a table. Export it as CSV.")
    lines = ["" if line.startswith("```") else line for line in text.split("\n")]
    longest = max(lines, key=len)
    cells = max(map(longest.count, ",;\t| "))
    what = f"A line of {cells:,} cells is over the limit: reading it"
    check_memory(_COLUMN_COST * cells, what, "Use fewer columns.")
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE):
        lines[0], separator = "", separator or declared[1]
    if separator is None:
        separator = _find_separator(lines, decimal)
    separator = _NAMED_SEPARATORS.get(separator, separator)
    if len(separator) > 1:
        raise InputError(f"--sep takes one character, 'tab' or 'space', not {separator!r}.")
    if separator == "|":  # the rule under a Markdown table's header
        lines = ["" if re.fullmatch(r"[-:| ]*---[-:| ]*", line) else line for line in lines]
    try:
        return split_lines(lines, separator, strict=True), separator
    except InputError:
        # Spaces after a closing quote are harmless, unless a stray quote has swallowed lines.
        rows = split_lines(lines, separator)
        if len(rows) < len(lines) or lines[-1].count('"') % 2:
            raise
        return rows, separator


def split_lines(
    lines: list[str], separator: str, *, quote: str = '"', strict: bool = False
) -> list[Row]:
    """Split lines at a separator; a space stands for any run of white space."""
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    # A comment's own quotes must not open a cell.
    lines = [line.replace(quote, "") if line.startswith("# ") else line for line in lines]
    reader = csv.reader(
        (line + "\n" for line in lines),
        delimiter=separator or "\x1f",
        quotechar=quote,
        skipinitialspace=True,
        strict=strict,
    )
    rows, start = [], 1
    try:
        for cells in reader:
            blank = not lines[start - 1].strip(" ")
            rows.append(Row(start, [] if blank else [cell.strip() for cell in cells]))
            start = reader.line_num + 1
    except csv.Error as error:
        if "limit" in str(error) and quote not in lines[start - 1]:
            raise InputError(
                f"Line {start} has a cell over the limit of {csv.field_size_limit():,} characters. "
                "Name the separator with --sep."
            ) from None
        raise InputError(f"Line {start} opens a quotation mark that is not closed.") from None
    return rows


def _find_separator(lines: list[str], decimal: str | None) -> str:
    sample: list[str] = []
    size = 0
    for line in lines:
        if line.strip() and not line.startswith("#"):
            sample.append(line)
            size += len(line)
        if len(sample) >= _SAMPLE_LINES or (size > _SAMPLE_CHARACTERS and len(sample) > 15):
            break
    if not sample or _is_column_of_decimal_commas(sample, decimal):
        return ""
    fits = {mark: fit for mark in "\t;|, " if (fit := _fit(sample, mark))}
    spaces = fits.pop(" ", None)
    if not fits:
        return " " if spaces else ""
    best = max(fits, key=lambda mark: (fits[mark].numeric > 0, *fits[mark]))
    # Spaces also occur inside cells, so they win only if the rival mark explains nothing.
    if spaces and spaces.numeric > fits[best].numeric and spaces.regular >= fits[best].regular:
        inside_numbers = best == "," and not re.search(r"\D,\d|\d,\D", "\n".join(sample[-2:]))
        irregular = fits[best].regular < len(sample)
        if inside_numbers or (best != "\t" and not fits[best].numeric and irregular):
            return " "
    return best


class _Fit(NamedTuple):
    regular: int  # rows of the commonest width
    numeric: int  # characters in cells that are numbers, over the last few rows


def _fit(sample: list[str], separator: str) -> _Fit | None:
    if sum(separator in line for line in sample) < len(sample) / 2:
        return None
    rows = [split_lines([line[:100_000]], separator)[0].cells for line in sample]
    widths = Counter(min(len(row), 1000) for row in rows)
    width, regular = max(widths.items(), key=lambda item: item[::-1])
    if width < 2:
        return None
    tails = (split_lines([line[:1000]], separator)[0].cells for line in sample[-10:])
    return _Fit(regular, sum(len(cell) for row in tails for cell in row if is_number(cell)))


def _is_column_of_decimal_commas(sample: list[str], decimal: str | None) -> bool:
    """Tell one column of 1,5 from two columns, by a header that has a single name."""
    body = sample[1:]
    if not body or not all(re.fullmatch(r"[-\d.]+(,[\deE+-]+)?|NA", line.strip()) for line in body):
        return False
    if decimal is not None:
        return decimal == "," and not re.search(r"[^\d],", sample[0])
    counted = all(line.startswith(f"{k},") for k, line in enumerate(body, 1))  # R's row names
    return not counted and "," not in sample[0]
