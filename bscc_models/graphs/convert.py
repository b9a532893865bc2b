"""Whatever a ``graph=`` argument holds, as a :class:`Graph` that matches the data."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from bscc_models.errors import InputError
from bscc_models.graphs.graph import Graph
from bscc_models.graphs.matching import match_numbers, size_mismatch


def as_graph(graph: Any, n_nodes: int | None = None, ids: Sequence[Any] | None = None) -> Graph:
    """Convert a Graph, a path, a SciPy sparse matrix, or a NetworkX or libpysal graph.

    A graph with ids is matched to the data's ``ids``, and any other by position.

    Raises
    ------
    InputError
        If sizes or ids differ. The message gives both sizes, or the ids that do not match.
    """
    is_path = isinstance(graph, str | os.PathLike)
    converted = Graph.read(graph, ids=ids) if is_path else _convert(graph)
    if ids is not None and converted.ids is not None:
        converted = converted.aligned(ids)
    elif n_nodes is not None and converted.edges_only:
        converted = converted.renumbered(match_numbers(converted, n_nodes), n_nodes)
    if n_nodes is not None and converted.n_nodes != n_nodes:
        raise size_mismatch(converted, n_nodes)
    return converted


def _convert(graph: Any) -> Graph:
    if isinstance(graph, Graph):
        return graph
    if sparse.issparse(graph):
        return from_matrix(graph)
    if hasattr(graph, "sparse") and hasattr(graph, "id_order"):  # libpysal's W
        return from_matrix(graph.sparse, graph.id_order)
    if hasattr(graph, "sparse") and hasattr(graph, "unique_ids"):  # libpysal's Graph
        return from_matrix(graph.sparse, graph.unique_ids)
    if hasattr(graph, "adj") and hasattr(graph, "nodes"):
        import networkx

        return from_matrix(networkx.to_scipy_sparse_array(graph), graph.nodes)
    raise InputError(
        f"graph cannot be a {type(graph).__name__}. Give a Graph (see Graph.from_edges), "
        "a SciPy sparse matrix, or a NetworkX or libpysal graph."
    )


def from_matrix(matrix: Any, nodes: Any = None) -> Graph:
    """Build a graph from an adjacency matrix and, if they have any, its nodes' names."""
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"An adjacency matrix must be square; got shape {matrix.shape}.")
    entries = sparse.coo_array(matrix)
    pairs = np.column_stack([entries.row, entries.col])
    names = None if nodes is None else list(nodes)
    if names is not None and set(names) == set(range(len(names))):  # numbers, in any order
        pairs, names = np.asarray(names, dtype=np.int64)[pairs], None
    return Graph.from_edges(pairs, matrix.shape[0], entries.data, names)
