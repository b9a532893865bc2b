"""Whatever a ``graph=`` argument holds, as a :class:`Graph` that matches the data."""

import os
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bscc_models._wording import listing
from bscc_models.errors import InputError, InputWarning
from bscc_models.graphs.foreign import Adjacency
from bscc_models.graphs.graph import Graph
from bscc_models.graphs.matching import match_numbers, size_mismatch
from bscc_models.inputs.dates import AmbiguousDates, holds_dates, time_order
from bscc_models.inputs.frames import counts_rows
from bscc_models.inputs.ids import mismatch, places_among, warn_of_renumbering, written


def as_graph(graph: Any, n_nodes: int | None = None, ids: Any = None) -> Graph:
    """Convert a Graph, a path, a SciPy sparse matrix, or a NetworkX or libpysal graph.

    A graph with ids is matched to the data's ``ids``, a chain without any follows their dates,
    and any other graph is matched by position. Node i of the result is the data's row i.

    Parameters
    ----------
    ids : sequence or Index, optional
        A pandas index 0, 1, 2, ... matches only a graph that has the same numbers as ids.

    Raises
    ------
    InputError
        If sizes or ids differ. The message gives both sizes, or the ids that do not match.
    """
    ids = pd.Index(ids) if isinstance(ids, pd.Series) else ids
    named = None if isinstance(ids, pd.Index) and counts_rows(ids) else ids
    if isinstance(graph, str | os.PathLike):
        converted = Graph.read(graph, ids=None if named is None else list(named))
    else:
        converted = Graph.of(graph)
    if converted.loose_ids and (n_nodes is not None or ids is not None):
        converted = _match_loosely(converted, ids)
    elif converted.factors and named is not None and isinstance(named[0], tuple):
        converted = _match_pairs(converted, named)
    elif converted.factors and isinstance((converted.ids or "_")[0], tuple):
        if named is not None:
            message = "The data are not indexed by pairs, so they match the product by position."
            warnings.warn(f"{message} Give them a MultiIndex.", InputWarning, stacklevel=3)
    elif named is not None and converted.ids is not None:
        converted = converted.aligned(named)
    elif n_nodes is not None and converted.edges_only:
        converted = converted.renumbered(match_numbers(converted, n_nodes), n_nodes)
    elif ids is not None and (places := _places(converted, ids)) is not None:
        converted = converted.renumbered(places, len(places), tuple(map(written, ids)))
    elif named is not None and converted.shape == (len(named),):
        converted = _in_time_order(converted, named)
    if n_nodes is not None and converted.n_nodes != n_nodes:
        raise size_mismatch(converted, n_nodes)
    return converted


def graph_or_chain(graph: Any, n_nodes: int, ids: Any) -> Graph:
    """Match the user's graph to the data; None is a chain, in the order of their dates or rows."""
    return as_graph(Graph.chain(n_nodes) if graph is None else graph, n_nodes, ids)


def _places(graph: Graph, ids: Any) -> np.ndarray | None:
    return None if graph.ids is None else places_among(graph.ids, ids)


def _match_loosely(graph: Graph, ids: Any) -> Graph:
    """Match by id if the data have the graph's ids, and by position if they have others or none."""
    own = graph.ids or ()
    counting = own == tuple(map(str, range(graph.n_nodes)))
    if ids is not None and (places := _places(graph, ids)) is not None:
        if counting and (np.diff(places) < 0).any():
            warn_of_renumbering("the graph", "the data without their index")
        return graph.renumbered(places, len(places), tuple(map(written, ids)))
    both_named = ids is not None and not counting and not counts_rows(pd.Index(ids))
    if both_named and 2 * len({*own} & {*map(written, ids)}) >= len(own):
        raise mismatch(ids, own, ("the data", "the graph"), "Use the same ids in both.")
    return replace(graph, ids=None, loose_ids=False)


def _in_time_order(chain: Graph, ids: Any) -> Graph:
    try:
        order = time_order(ids)
    except AmbiguousDates:
        raise
    except InputError as slip:
        warnings.warn(f"{slip} Until then the chain follows the rows.", InputWarning, stacklevel=4)
        return chain
    if order is None or (np.diff(order) > 0).all():
        return chain
    repeats = "" if pd.Index(ids).is_unique else " Some repeat, so this may be several series."
    warnings.warn(
        f"The dates or times are not in order, so the chain runs from {written(ids[order[0]])} to "
        f"{written(ids[order[-1]])}. Results are in the order of the input.{repeats}",
        InputWarning,
        stacklevel=4,
    )
    return chain.renumbered(order, len(order))


def _match_pairs(product: Graph, ids: Any) -> Graph:
    """Match each factor of a product to its part of the ids, whichever part comes first."""
    assert product.factors is not None
    index, errors = pd.MultiIndex.from_tuples(list(ids)), []
    levels = list(range(index.nlevels))
    splits = [(levels[:k], levels[k:]) for k in levels[1:]]
    for split in splits + [each[::-1] for each in splits]:
        parts = [index.droplevel([k for k in levels if k not in kept]) for kept in split]
        try:
            (a, rows), (b, columns) = map(_match_factor, product.factors, parts)
        except InputError as error:
            errors.append(error)
            continue
        nodes = rows * b.n_nodes + columns
        counts = np.bincount(nodes, minlength=a.n_nodes * b.n_nodes)
        if (wrong := np.flatnonzero(counts != 1)).size:
            whole = Graph.product(a, b).ids or ()
            raise InputError(
                "A product of graphs needs one row for each pair, but the data lack or repeat "
                f"{listing((whole[k] for k in wrong), quote=False)}. Give each pair one row, with "
                "NaN where nothing was observed."
            )
        return Graph.product(a, b).renumbered(
            np.argsort(nodes), len(nodes), tuple(map(written, ids))
        )
    raise errors[0] if errors else size_mismatch(product, len(ids))


def _match_factor(factor: Graph, part: pd.Index) -> tuple[Graph, np.ndarray]:
    """Return one factor of a product over the distinct ids of a part, and each row's node."""
    names = part.unique()
    if holds_dates(names):
        names = names[time_order(names)]
    elif all(dtype.kind in "iuf" for dtype in names.to_frame().dtypes):
        names = names.sort_values()
    elif factor.ids is None:
        codes = names.get_indexer(part)
        if (np.diff(codes) < 0).any() and (np.diff(codes) % len(names) != 1).any():
            raise InputError(
                f"One graph of the product has no ids, and the rows do not go through "
                f"{listing(names, 3)} in a fixed order. Give that graph ids."
            )
    matched = as_graph(factor, len(names), names)
    return replace(matched, ids=tuple(map(written, names))), names.get_indexer(part)


def from_matrix(matrix: Any, nodes: Any = None) -> Graph:
    """Build a graph from an adjacency matrix and, if they have any, its nodes' names."""
    return Graph.of(Adjacency(matrix, nodes))
