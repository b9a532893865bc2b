"""Whatever a ``graph=`` argument holds, as a :class:`Graph` that matches the data."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from bscc_models.errors import InputError
from bscc_models.graphs.graph import Graph


def as_graph(graph: Any, n_nodes: int | None = None, ids: Sequence[Any] | None = None) -> Graph:
    """Convert a Graph, a path, a SciPy sparse matrix, or a NetworkX or libpysal graph.

    Nodes are matched to ``ids`` by name where the graph uses those names, else by position.
    """
    converted = _convert(graph)
    if n_nodes is not None and converted.n_nodes != n_nodes:
        raise InputError(
            f"The graph has {converted.n_nodes} nodes but the data have {n_nodes}. "
            "Give a graph with one node for each; nodes without edges count."
        )
    if ids is not None and converted.ids is not None and set(map(str, ids)) & set(converted.ids):
        return converted.aligned(ids)
    return converted


def _convert(graph: Any) -> Graph:
    if isinstance(graph, Graph):
        return graph
    if isinstance(graph, str | os.PathLike):
        return Graph.read(graph)
    if sparse.issparse(graph):
        return _from_matrix(graph, None)
    if hasattr(graph, "sparse") and hasattr(graph, "id_order"):  # libpysal's W
        return _from_matrix(graph.sparse, graph.id_order)
    if hasattr(graph, "sparse") and hasattr(graph, "unique_ids"):  # libpysal's Graph
        return _from_matrix(graph.sparse, graph.unique_ids)
    if hasattr(graph, "adj") and hasattr(graph, "nodes"):
        import networkx

        return _from_matrix(networkx.to_scipy_sparse_array(graph), graph.nodes)
    raise InputError(
        f"graph cannot be a {type(graph).__name__}. Give a Graph (see Graph.from_edges), "
        "a SciPy sparse matrix, or a NetworkX or libpysal graph."
    )


def _from_matrix(matrix: Any, nodes: Any) -> Graph:
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"An adjacency matrix must be square; got shape {matrix.shape}.")
    entries = sparse.coo_array(matrix)
    pairs = np.column_stack([entries.row, entries.col])
    names = None if nodes is None else list(nodes)
    if names is not None and set(names) == set(range(len(names))):  # numbers, in any order
        pairs, names = np.asarray(names, dtype=np.int64)[pairs], None
    return Graph.from_edges(pairs, matrix.shape[0], entries.data, names)
