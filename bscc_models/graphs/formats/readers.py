"""Graph files: telling their formats apart, and the formats that are tables or XML."""

import io
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from bscc_models._wording import listing
from bscc_models.errors import InputError
from bscc_models.graphs.convert import from_matrix
from bscc_models.graphs.formats import neighbor_lists
from bscc_models.graphs.formats.polygons import read_polygons
from bscc_models.graphs.graph import Graph
from bscc_models.graphs.matching import canonical
from bscc_models.tables.maps import MAP_SUFFIXES
from bscc_models.tables.numbers import is_number
from bscc_models.tables.table import Table, naming, read_table
from bscc_models.tables.text import decode, read_bytes
from bscc_models.validation import check_choice

FORMATS = ("edges", "gal", "gwt", "inla", "geobugs", "mtx", "graphml", "polygons")
_BINARY = (b"PK\x03\x04", b"PAR1", b"\x93NUMPY", b"\xd0\xcf\x11\xe0")
_SUFFIXES = {".gal": "gal", ".gwt": "gwt", ".kwt": "gwt"} | dict.fromkeys(MAP_SUFFIXES, "polygons")
_SOURCE = re.compile(
    r"(source|src|from|origin|start|focal)([\W_]?(id|node))?|i|u|node[\W_]?1", re.I
)
_TARGET = re.compile(
    r"(target|dst|to|dest|destination|end|neighbou?r)([\W_]?(id|node))?|j|v|node[\W_]?2", re.I
)
_WEIGHT = re.compile(r"weights?|w|wt|value|strength|x2", re.I)


def read_graph(
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    ids: Sequence[Any] | None = None,
    id_field: str | None = None,
    contiguity: str = "queen",
    encoding: str | None = None,
) -> Graph:
    """Read a graph. Its nodes keep the ids, or the numbers, that the file gives them.

    Parameters
    ----------
    path : path
    format : {"edges", "gal", "gwt", "inla", "geobugs", "mtx", "graphml", "polygons"}, optional
        Found from the content and the suffix if not given. "edges" is any table that
        ``read_table`` reads: source, target and perhaps weight, or a square adjacency matrix.
    ids : sequence, optional
        The data's ids, to which the nodes are then aligned.
    id_field : str, optional
        The attribute that names polygons; by default the one that holds ``ids``.
    contiguity : {"queen", "rook"}
        Whether polygons that share only a corner are neighbours (queen) or not.
    encoding : str, optional
    """
    check_choice("format", format, (None, *FORMATS))
    check_choice("contiguity", contiguity, ("queen", "rook"))
    path = Path(path)
    with naming(path):
        data, suffix = read_bytes(path)
        format = format or ("edges" if data.startswith(_BINARY) else _SUFFIXES.get(suffix))
        text = "" if format in ("edges", "polygons") else decode(data, encoding, [])
        format = format or _sniff(text)
        if format == "polygons":
            graph = read_polygons(path, id_field, ids, contiguity)
        elif format == "edges":
            graph = _read_table(path, encoding)
        else:
            graph = _TEXT_READERS[format](text)
        return graph if ids is None else graph.aligned(ids)


def _sniff(text: str) -> str:
    start = text.lstrip()[:2000]
    if start.lower().startswith("%%matrixmarket"):
        return "mtx"
    if start.startswith("<") and "graphml" in start:
        return "graphml"
    if start.startswith("{"):
        return "polygons"
    if re.search(r"\badj\s*=\s*c\s*\(", text):
        return "geobugs"
    return neighbor_lists.sniff(text) or "edges"


def _read_table(path: Path, encoding: str | None) -> Graph:
    try:
        table = read_table(path, header=False, encoding=encoding)
    except InputError:
        table = read_table(path, encoding=encoding)  # R's header lacks a cell; other faults recur
    if not table.has_header and _is_header(table):
        table = read_table(path, header=True, encoding=encoding)
    columns = [name for name in table.names if name != "row names"]
    sources = [name for name in columns if _SOURCE.fullmatch(name)]
    targets = [name for name in columns if _TARGET.fullmatch(name)]
    if sources and targets:
        ends = [sources[0], targets[0]]
    elif matrix := _as_matrix(table):
        return matrix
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
    return _from_named_pairs(pairs, None if weight is None else table.values(weight))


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


def _read_matrix_market(text: str) -> Graph:
    from scipy.io import mmread

    try:
        matrix = mmread(io.BytesIO(text.strip().encode() + b"\n"), spmatrix=False)
    except (ValueError, OverflowError, MemoryError) as error:
        raise InputError(f"This is not valid Matrix Market: {error}") from None
    return neighbor_lists.numbered(from_matrix(matrix), 1)


def _read_graphml(text: str) -> Graph:
    try:
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml.*?\?>", "", text))
    except ElementTree.ParseError as error:
        raise InputError(f"This is not valid GraphML: {error}.") from None
    keys = {(k.get("for"), k.get("attr.name", "").lower()): k for k in root.findall("{*}key")}

    def attribute(element: ElementTree.Element, kind: str, name: str, fallback: str) -> str:
        key = keys.get((kind, name), keys.get(("all", name)))
        if key is None:
            return fallback
        given = (d.text for d in element.findall("{*}data") if d.get("key") == key.get("id"))
        return next(given, None) or key.findtext("{*}default") or fallback

    nodes, edges = root.findall(".//{*}node"), root.findall(".//{*}edge")
    try:
        weights = [float(attribute(edge, "edge", "weight", "1")) for edge in edges]
    except ValueError as error:
        raise InputError(f"An edge's weight is not a number: {error}.") from None
    pairs = np.array([(edge.get("source"), edge.get("target")) for edge in edges], dtype=object)
    graph = Graph.from_edges(pairs, weights=weights, ids=[node.get("id") for node in nodes])
    if graph.ids == tuple(f"n{k}" for k in range(len(nodes))):  # igraph's stand-ins for names
        names = tuple(attribute(node, "node", "name", str(k)) for k, node in enumerate(nodes))
        return replace(graph, ids=names) if len(set(names)) == len(names) else graph
    return graph


_TEXT_READERS = {
    "gal": neighbor_lists.read_gal,
    "gwt": neighbor_lists.read_gwt,
    "inla": neighbor_lists.read_inla,
    "geobugs": neighbor_lists.read_geobugs,
    "mtx": _read_matrix_market,
    "graphml": _read_graphml,
}
