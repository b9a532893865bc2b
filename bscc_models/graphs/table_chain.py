"""A table's rows or columns, joined in order of time."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bscc_models.errors import InputError, InputWarning
from bscc_models.graphs.graph import Graph
from bscc_models.inputs.dates import time_order
from bscc_models.tables.dates import comes_round, for_files, is_date_name, is_time_name
from bscc_models.tables.numbers import is_number
from bscc_models.tables.table import Table


def chain_in_time(
    table: Table, ids: Sequence[str], parts: str, kept: np.ndarray | None = None
) -> Graph:
    """Join the "rows" or "columns" in the order of their dates, or else in that of the file.

    ``kept`` marks those to join, if not all.
    """
    kept = np.ones(len(ids), dtype=bool) if kept is None else kept
    chain = Graph.chain(int(kept.sum()))
    name = _dating_column(table) if parts == "rows" else None
    labels = pd.Index(ids if name is None else table.text(name), name=name)
    order = _order(table, labels)
    if order is None:
        table.notes.append(f"The chain joins the {parts} by position, in the file's order.")
        if parts == "rows":
            _doubt_file_order(table)
        return chain
    order, labels = (np.cumsum(kept) - 1)[order[kept[order]]], labels[kept]
    if labels.has_duplicates:
        repeated = labels[labels.duplicated()][0]
        _warn(f"Times such as {repeated!r} repeat. If these are several series, fit each alone.")
    if (np.diff(order) > 0).all():
        return chain
    _warn(
        f"The {parts} are not in order of time, so the chain is put in order, from "
        f"{labels[order[0]]} to {labels[order[-1]]}. Results are in the order of the file."
    )
    return chain.renumbered(order, len(order))


def _dating_column(table: Table) -> str | None:
    """Return the id column or, if the rows have no ids of their own, the one column of dates."""
    if table.options.id_column or table.id_column not in (None, "row names"):
        return table.id_column
    dated = [name for name in table.unused() if table.is_date(name)]
    return dated[0] if len(dated) == 1 and table.text(dated[0]).is_unique else table.id_column


def _order(table: Table, labels: pd.Index) -> np.ndarray | None:
    """Return the labels' positions from the earliest to the latest, if they are times."""
    name = labels.name
    if name is not None and all(is_number(cell) for cell in labels.dropna()):
        if not (is_date_name(name) or is_time_name(name)):
            return None
        times = table.column(name).to_numpy()
        if comes_round(name) and times.max() <= 366:
            return None
        if is_date_name(name) and not table.is_date(name) and times.min() > 1e5:  # as 31012020
            return None
        return np.argsort(times, kind="stable")

    def reworded(complaint: Exception) -> str:
        where = "The header" if name is None else f"Column {name!r}"
        return f"{table.path.name}: {for_files(complaint)}".replace("The index", where)

    try:
        with warnings.catch_warnings(record=True) as doubts:
            order = time_order(labels, table.options.day_first)
    except InputError as error:
        raise InputError(reworded(error)) from None
    for doubt in doubts:
        _warn(reworded(InputError(doubt.message)))
    return order


def _doubt_file_order(table: Table) -> None:
    """Warn of a column that says when, and by which the rows may be out of order."""
    for name in [*filter(None, [table.id_column]), *table.unused()]:
        says_when = is_time_name(name) and (name == table.id_column or not comes_round(name))
        if (says_when or table.is_date(name)) and not _is_in_order(table, name):
            _warn(
                f"The chain follows the file's rows, which are not in order of {name!r}. If it "
                "should follow that column, sort the file by it."
            )
        if is_date_name(name) and not table.is_date(name) and name == table.id_column:
            _warn(
                f"Column {name!r} is not read as dates, so the chain follows the file's rows. If "
                "they are out of order, write the dates as 2020-12-31."
            )


def _is_in_order(table: Table, name: str) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):
            order = time_order(pd.Index(table.text(name), name="time"), table.options.day_first)
    except InputError:
        return False
    return order is None or bool((np.diff(order) > 0).all())


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)
