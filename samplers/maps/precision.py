"""The noise's precision matrix, W^½ ((1 - ρ)I + ρL/d) W^½ / σ², which is never formed."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from samplers.forest.loops import get, one_kernel, put, repeat
from samplers.forest.topology import Topology
from samplers.maps.state import MapPosition, MapProblem


class Precision(NamedTuple):
    """The precision of the weighted noise: ``diagonal`` (p,), and -``coupling`` on each edge."""

    diagonal: Array
    coupling: Array


def precision_at(position: MapPosition, problem: MapProblem) -> Precision:
    """Return the precision at the present ρ and σ²."""
    rho = problem.noise.correlations[position.correlation]
    coupling = rho / (mean_degree(problem.graph) * position.variance)
    own = (1 - rho) / position.variance
    return Precision(own + coupling * jnp.diff(problem.graph.first), coupling)


def mean_degree(graph: Topology) -> Array:
    """Return d, which is never 0."""
    return 2.0 * jnp.maximum(graph.n_edges, 1).astype(float) / graph.n_real


def around(graph: Topology, values: Array, node: Array) -> Array:
    """Sum the rows of ``values`` over one node's neighbours."""
    start = get(graph.first, node)
    return repeat(
        get(graph.first, node + 1) - start,
        lambda offset, total: total + get(values, get(graph.neighbors, start + offset)),
        jnp.zeros_like(values[0]),
    )


@one_kernel
def neighbor_sums(graph: Topology, values: Array) -> Array:
    """Multiply ``values``, (p,) or (p, J), by the adjacency matrix."""
    return repeat(
        graph.n_real,
        lambda node, sums: put(sums, node, around(graph, values, node)),
        jnp.zeros_like(values),
    )
