"""Graphs that are tables: lists of edges, and adjacency matrices."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from bscc_models._wording import listing
from bscc_models.errors import InputError
from bscc_models.graphs.convert import from_matrix
from bscc_models.graphs.formats.weights import EdgeValues
from bscc_models.graphs.graph import Graph
from bscc_models.graphs.matching import canonical
from bscc_models.tables.numbers import is_number
from bscc_models.tables.options import ReadOptions
from bscc_models.tables.table import Table, read_table

_SOURCE = re.compile(
    r"(source|src|from|origin|start|focal)([\W_]?(id|node))?|i|u|node[\W_]?1", re.I
)
_TARGET = re.compile(
    r"(target|dst|to|dest|destination|end|neighbou?r)([\W_]?(id|node))?|j|v|node[\W_]?2", re.I
)
_WEIGHT = re.compile(r"weights?|w|wt|value|strength|x2", re.I)
_DISTANCE = re.compile(r"(.*[\W_])?(dist|distances?|length|km|miles|met(er|re)s)([\W_].*)?", re.I)


def read_edge_table(path: Path, options: ReadOptions, values: EdgeValues) -> Graph:
    """Read the columns source, target and perhaps weight or distance, or a square matrix."""
    try:
        table = read_table(path, replace(options, header=False))
    except InputError:
        table = read_table(path, options)  # R's header lacks a cell; other faults recur
    if not table.has_header and _is_header(table):
        table = read_table(path, replace(options, header=True))
    columns = [name for name in table.names if name != "row names"]
    sources = [name for name in columns if _SOURCE.fullmatch(name)]
    targets = [name for name in columns if _TARGET.fullmatch(name)]
    if sources and targets:
        ends = [sources[0], targets[0]]
    elif matrix := _as_matrix(table):
        return values.applied_to(matrix)
    elif len(columns) in (2, 3):
        ends = columns[:2]
    else:
        raise InputError(
            f"An edge list has the columns source, target and perhaps weight, but this table has "
            f"{listing(columns)}. Name the two ends 'source' and 'target'."
        )
    pairs = np.column_stack([table.text(name) for name in ends])
    for row, pair in enumerate(pairs):
        if pair[0] is None or pair[1] is None:
            raise InputError(f"The edge in {table.place(row)} lacks one of its ends.")
    others = [name for name in columns if name not in ends]
    weight = next((name for name in others if _WEIGHT.fullmatch(name)), None)
    if weight is None and others and not (sources and targets) and table.is_numeric(others[0]):
        weight = others[0]
    if weight is None and values.meaning in ("auto", "distances"):
        weight = next(filter(table.is_numeric, filter(_DISTANCE.fullmatch, others)), None)
    if weight is None:
        return _from_named_pairs(pairs, None)
    hint = f"The edges have a column {weight!r}" if _DISTANCE.fullmatch(weight) else None
    return _from_named_pairs(pairs, values.weights(table.values(weight), hint))


def _is_header(table: Table) -> bool:
    """Tell a header from a first edge, which may well be two words."""
    first = [table.text(name).iloc[0] or "" for name in table.names]
    if not first[0] or (any(map(_SOURCE.fullmatch, first)) and any(map(_TARGET.fullmatch, first))):
        return True
    below = [table.text(name).iloc[1:].dropna().tolist() for name in table.names]
    for cell, column in zip(first, below, strict=True):
        if cell and column and not is_number(cell) and all(map(is_number, column[:50])):
            return True
    if len(first) < 2 or any(map(is_number, first[:2])) or set(first) & {*below[0], *below[1]}:
        return False
    # Two words that never come again: names of columns, or an edge on its own.
    stems = {re.sub(r"[\W_]?([12]|[ab]|from|to)$", "", cell.lower()) for cell in first[:2]}
    if len(stems) == 1 and not any(node.lower().startswith(min(stems)) for node in below[0]):
        return True
    if len(table) == 1:
        return False
    raise InputError(
        f"The first row ({listing(first)}) could be column names or an edge. Start the file "
        "with the header source,target."
    )


def _as_matrix(table: Table) -> Graph | None:
    """Read a square table as an adjacency matrix, unless it could be a short list of edges."""
    labelled = len(table.names) == len(table) + 1 and table.has_header
    columns = table.names[labelled:]
    if len(columns) != len(table) or not all(map(table.is_numeric, columns)):
        return None
    values = np.column_stack([table.values(name) for name in columns])
    if len(table) <= 3 and (np.any(np.diag(values)) or not np.array_equal(values, values.T)):
        return None
    if not labelled:
        return from_matrix(values, columns if table.has_header else None)
    rows = table.text(table.names[0]).tolist()
    if set(rows) == set(columns):
        values = values[:, [columns.index(name) for name in rows]]
    return replace(from_matrix(values), ids=tuple(rows))


def _from_named_pairs(pairs: np.ndarray, weights: np.ndarray | None) -> Graph:
    """Build an edge list's graph; nodes that are numbers come in numerical order."""
    names = list(dict.fromkeys(pairs.ravel()))
    if all(re.fullmatch(r"\d+(\.0*)?", name, re.ASCII) for name in names):
        pairs = np.strings.partition(pairs.astype(str), ".")[0]
        names = sorted(set(pairs.ravel().tolist()), key=lambda name: (int(canonical(name)), name))
    elif all(map(is_number, names)) and any("." in name for name in names):
        raise InputError(
            f"The nodes {listing([n for n in names if '.' in n], 3)} are not whole numbers. The "
            "first two columns must be the ends of each edge."
        )
    return replace(Graph.from_edges(pairs, weights=weights, ids=names), edges_only=True)
