"""What a user can say about a table file."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ReadOptions:
    """How to read a table. Whatever is None is found from the file.

    Attributes
    ----------
    id_column : str
        The column that names the rows.
    ignore : tuple of str
        Columns that are no features.
    transpose : bool
        Whether the file has one feature a row and one observation a column.
    separator : str
        One character, "tab" or "space".
    decimal : {".", ","}
    encoding : str
    header : bool
        Whether the first row holds the columns' names.
    sheet : str
        The sheet of a workbook, or the layer of a GeoPackage.
    categorical : tuple of str
        Columns whose cells are levels, even where they look like numbers.
    day_first : bool
        Whether 01/02/2020 is the first of February.
    """

    id_column: str | None = None
    ignore: tuple[str, ...] = ()
    transpose: bool = False
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    sheet: str | None = None
    categorical: tuple[str, ...] = ()
    day_first: bool | None = None
