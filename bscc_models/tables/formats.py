"""Each format of table file, read into the same grid of columns."""

import re
from pathlib import Path

import numpy as np

from bscc_models.errors import InputError
from bscc_models.tables import archives
from bscc_models.tables.delimited import split_lines, split_text
from bscc_models.tables.images import IMAGES, from_image
from bscc_models.tables.layout import Admit, Grid, arrange
from bscc_models.tables.maps import MAP_SUFFIXES, read_map
from bscc_models.tables.options import ReadOptions
from bscc_models.tables.text import decode, naming_damage, read_bytes
from bscc_models.tables.typed import from_frame, from_npy, from_parquet
from bscc_models.tables.workbooks import sheet_rows


def read_grid(
    path: Path, options: ReadOptions, notes: list[str], admit: Admit | None = None
) -> Grid:
    """Read any table file. Binary formats are known by their content, whatever their name."""
    data, suffix = read_bytes(path)
    if data.startswith(archives.OLD_EXCEL):
        raise InputError("This is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    with naming_damage():
        if data.startswith(archives.ZIP) and suffix == ".xlsx":
            return arrange(sheet_rows(data, options.sheet, notes), options.header, notes)
        if data.startswith(archives.PARQUET):
            return from_parquet(data)
        if data.startswith(archives.NPY):
            return from_npy(data)
        if data.startswith(IMAGES):
            return from_image(data, notes, admit)
    if suffix in MAP_SUFFIXES or data.startswith(archives.SQLITE):
        return from_frame(read_map(path, options.encoding, options.sheet, notes).attributes)
    if admit is not None:
        admit(max(data.count(b"\n"), data.count(b"\r")), False)
    text = decode(data, options.encoding, notes)
    if re.search(r"^@attribute\s", text, re.IGNORECASE | re.MULTILINE):
        return _from_arff(text)
    rows, separator = split_text(text, options.separator, options.decimal)
    return arrange(rows, options.header, notes)._replace(separator=separator)


def _from_arff(text: str) -> Grid:
    lines = [line.strip() for line in text.split("\n")]
    start = next((k for k, line in enumerate(lines) if line.lower().startswith("@data")), None)
    if start is None:
        raise InputError("The ARFF file has no @data line.")
    declaration = re.compile(r"""@attribute\s+('[^']*'|"[^"]*"|[^\s{]+)\s*(.*)""", re.IGNORECASE)
    attributes = [match for line in lines[:start] if (match := declaration.match(line))]
    names = [match[1].strip("'\"") for match in attributes]
    body = ["" if k <= start or line[:1] == "%" else line for k, line in enumerate(lines)]
    sample = "".join(body)
    separator, quote = "," if "," in sample else " ", "'" if "'" in sample else '"'
    rows = [row for row in split_lines(body, separator, quote=quote) if row.cells]
    for row in rows:
        if row.cells[0].startswith("{"):
            raise InputError(f"Line {row.line} is in sparse ARFF. Export the table as CSV.")
        if len(row.cells) != len(names):
            raise InputError(
                f"Line {row.line} has {len(row.cells)} values for {len(names)} attributes."
            )
    cells = np.array([row.cells for row in rows], dtype=object).reshape(-1, len(names))
    nominal = (name for name, match in zip(names, attributes, strict=True) if match[2][:1] == "{")
    return Grid(names, list(cells.T), np.array([r.line for r in rows]), None, frozenset(nominal))
