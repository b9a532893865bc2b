"""The zoo's arguments: any graph, matched to the data, and frames as arrays."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bscc_models.errors import InputError
from bscc_models.graphs.convert import as_graph, graph_or_chain
from bscc_models.graphs.graph import Graph
from bscc_models.inputs.frames import columns_of, index_of, to_pandas
from bscc_models.validation import check_integer
from samplers.forest.topology import Topology, topology


class Edges(NamedTuple):
    """A graph as arrays that may be traced: ``pairs`` (m, 2) and their ``weights`` (m,)."""

    pairs: Any
    weights: Any
    n_nodes: int


def as_topology(graph: Any, n_nodes: int | None = None, ids: Any = None) -> Topology:
    """Index anything that a ``graph=`` takes, with node i at the data's i-th value or id."""
    if isinstance(graph, Topology):
        return _of_size(graph, n_nodes)
    graph = _matched(graph, n_nodes, ids)
    return topology(graph.n_nodes, graph.edges, graph.weights)


def topology_for(graph: Any, X: Any, y: Any) -> Topology:
    """Index a graph whose nodes are the columns of X or, without X, the rows of y."""
    if X is None:
        return as_topology(graph, *rows_of(y))
    return as_topology(graph, as_matrix("X", X).shape[1], columns_of(X))


def as_edges(graph: Any, n_nodes: int | None = None, ids: Any = None) -> Edges:
    """List the edges of anything that a ``graph=`` takes; see `as_topology`."""
    if isinstance(graph, Topology):
        real = slice(int(graph.n_edges))
        graph = Edges(graph.edges[real], graph.weights[real], graph.n_nodes)
    if isinstance(graph, Edges):
        return _of_size(graph, n_nodes)
    graph = _matched(graph, n_nodes, ids)
    return Edges(graph.edges, graph.weights, graph.n_nodes)


def table_on_graph(graph: Any, X: Any, n_features: int | None) -> tuple[Edges, int]:
    """Return the edges between the rows of a table, and its number of columns."""
    return as_edges(graph, *rows_of(X)), count_columns("X", X, "n_features", n_features)


def rows_on_graph(graph: Any, design: Any, nodes: Any) -> tuple[Edges, Any]:
    """Return the edges, and each row's node. Without ``nodes`` each row is one."""
    if nodes is None:
        return as_edges(graph, *rows_of(design)), np.arange(len(design))
    edges = as_edges(graph)
    if not isinstance(nodes, jax.core.Tracer):
        nodes = np.asarray(nodes)
        if nodes.shape != (len(design),) or not np.isin(nodes, range(edges.n_nodes)).all():
            raise InputError(
                f"nodes must give each of the {len(design)} rows a node from 0 to "
                f"{edges.n_nodes - 1}."
            )
    return edges, nodes.astype(int)


def count_columns(name: str, table: Any, argument: str, count: int | None) -> int:
    """Return the number of columns of the data or, without any, the number to simulate."""
    if table is not None:
        return as_matrix(name, table).shape[1]
    if count is None:
        raise InputError(f"Pass {name}, or {argument} to simulate it.")
    return check_integer(argument, count)


def as_floats(values: Any) -> Array:
    """Return numbers, a list, a series or a frame as an array of floats."""
    is_frame = hasattr(values, "to_numpy")
    return jnp.asarray(np.asarray(to_pandas(values), float) if is_frame else values, float)


def as_matrix(name: str, values: Any) -> Array:
    """Return a table as floats, if it has two axes."""
    matrix = as_floats(values)
    if matrix.ndim != 2:
        raise InputError(f"{name} must have two axes, rows and columns; got {matrix.shape}.")
    return matrix


def rows_of(values: Any) -> tuple[int | None, Any]:
    """Return the number of rows and their ids, each None if there are none."""
    return (None, None) if values is None else (len(values), index_of(values))


def _matched(graph: Any, n_nodes: int | None, ids: Any) -> Graph:
    is_complete = isinstance(graph, str) and graph == "complete"
    if n_nodes is not None:
        return Graph.complete(n_nodes) if is_complete else graph_or_chain(graph, n_nodes, ids)
    if graph is None or is_complete:
        raise InputError(
            f"Without data, graph={graph!r} does not say how many nodes there are. Pass a graph "
            "such as Graph.chain(n) or Graph.complete(n)."
        )
    return as_graph(graph)


def _of_size(graph: Any, n_nodes: int | None) -> Any:
    if n_nodes not in (None, graph.n_nodes):
        raise InputError(f"The graph has {graph.n_nodes} nodes, but the data have {n_nodes}.")
    return graph
