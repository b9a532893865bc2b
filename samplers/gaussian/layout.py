"""A graph laid out for products with its Laplacian."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_WIDTH = 8


class Layout(NamedTuple):
    """Each node's edges, packed into bundles of eight slots.

    Gathering by slot is several times faster on a CPU than scattering by edge, and a hub merely
    takes more bundles. All shapes follow from the numbers of nodes and edges. A loop (i, i) has no
    effect, so loops can pad a graph to a fixed number of edges.

    Attributes
    ----------
    edges : (n_edges, 2)
    owner : (n_bundles,)
        The node that each bundle belongs to, in order.
    edge, neighbor, used : (8, n_bundles)
        Each slot's edge, the edge's other end, and 1, or 0 if the slot is empty.
    """

    edges: Array
    owner: Array
    edge: Array
    neighbor: Array
    used: Array


def lay_out(edges: np.ndarray, n_nodes: int) -> Layout:
    """Build the layout of an (n_edges, 2) array, on the host."""
    edges = np.asarray(edges, dtype=np.int32).reshape(-1, 2)
    real = np.flatnonzero(edges[:, 0] != edges[:, 1])
    ends = edges[real].ravel()
    order = np.argsort(ends, kind="stable")
    degrees = np.bincount(ends, minlength=n_nodes)
    bundles = -(-degrees // _WIDTH)
    gaps = _WIDTH * bundles - degrees
    places = np.arange(len(ends)) + (np.cumsum(gaps) - gaps)[ends[order]]

    n_bundles = (2 * len(edges) + (_WIDTH - 1) * n_nodes) // _WIDTH
    owner = np.full(n_bundles, n_nodes - 1, dtype=np.int32)
    owner[: bundles.sum()] = np.repeat(np.arange(n_nodes), bundles)
    slots = np.zeros((3, n_bundles * _WIDTH), dtype=np.int32)
    slots[:, places] = real[order // 2], ends[order ^ 1], np.ones_like(order)
    return Layout(edges, owner, *slots.reshape(3, n_bundles, _WIDTH).transpose(0, 2, 1).copy())  # type: ignore[arg-type]


def squared_differences(layout: Layout, values: Array) -> Array:
    """Return (a_i - a_j)² for each edge and column of the (n_nodes, p) values."""
    return (_rows(values, layout.edges[:, 0]) - _rows(values, layout.edges[:, 1])) ** 2


def dense_laplacian(layout: Layout, weights: Array, n: int) -> Array:
    """Return the (n, n) Laplacian."""
    first, second = layout.edges.T
    cells = jnp.stack([first, second, first, second]) * n + jnp.stack(
        [first, second, second, first]
    )
    entries = jnp.array([[1.0], [1.0], [-1.0], [-1.0]]) * (weights * (first != second))
    return jnp.zeros(n * n).at[cells].add(entries, mode="promise_in_bounds").reshape(n, n)


def edge_squares(layout: Layout, values: Array) -> Array:
    """Return ‖a_i - a_j‖² for each edge."""
    if not _products_pay(layout, values):
        return column_sums(squared_differences(layout, values).T)
    first, second = layout.edges.T
    gram = values @ values.T
    return jnp.maximum(gram[first, first] + gram[second, second] - 2 * gram[first, second], 0)


def laplacian_product(layout: Layout, weights: Array, values: Array) -> Array:
    """Return L times the (n, p) values."""
    n = len(values)
    if _products_pay(layout, values):
        return dense_laplacian(layout, weights, n) @ values
    slots = slot_weights(layout, weights)
    degrees = sum_bundles(layout, slots.sum(axis=0), n)[:, None]
    return degrees * values - sum_neighbors(layout, slots, values)


def _products_pay(layout: Layout, values: Array) -> bool:
    """A matrix product does about 30 multiplications in the time of one gathered difference."""
    n, p = values.shape
    return n * n * (p + 60) < 30 * len(layout.edges) * p


def column_sums(values: Array) -> Array:
    """Sum (n, p) values over rows. For a wide array XLA's own reduction is several times slower."""
    return jnp.ones(len(values)) @ values


def slot_weights(layout: Layout, weights: Array) -> Array:
    """Spread one weight per edge over the slots."""
    return jnp.where(layout.used == 0, 0, weights[layout.edge])


def sum_neighbors(layout: Layout, slots: Array, values: Array) -> Array:
    """Return, for each node, the sum over its slots of the slot's weight × the neighbour's row."""
    pairs = zip(slots, layout.neighbor, strict=True)
    bundles = sum(weight[:, None] * _rows(values, neighbor) for weight, neighbor in pairs)
    return sum_bundles(layout, jnp.asarray(bundles), len(values))


def sum_bundles(layout: Layout, bundles: Array, n: int) -> Array:
    """Add up the rows that belong to each node."""
    return jax.ops.segment_sum(
        bundles, layout.owner, n, indices_are_sorted=True, mode="promise_in_bounds"
    )


def _rows(values: Array, index: Array) -> Array:
    return jnp.asarray(values).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
