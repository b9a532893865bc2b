"""A partition with what each cluster carries, in arrays of fixed capacity."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from samplers.forest.loops import add, get, one_kernel, put, repeat, when
from samplers.forest.topology import Topology


class Slots(NamedTuple):
    """What clusters carry, one row each.

    Attributes
    ----------
    totals : (..., d)
        The sums of the nodes' *features*: all that the likelihood needs of a set of nodes.
        A node's first feature is 1, so the first total is the cluster's size N.
    precision, value : (...)
        1/λ², and the value θ that the nodes share, which is N(0, spread / (N precision)).
    """

    totals: Array
    precision: Array
    value: Array

    @property
    def size(self) -> Array:
        return self.totals[..., 0]

    def row(self, index: Array) -> "Slots":
        return jax.tree.map(lambda array: get(array, index), self)

    def with_row(self, index: Array, row: "Slots") -> "Slots":
        return jax.tree.map(lambda array, entry: put(array, index, entry), self, row)


class Clusters(NamedTuple):
    """``labels`` (p,) from 0 up to ``count``, and one slot per label; later slots are empty."""

    labels: Array
    count: Array  # type: ignore[assignment]
    slots: Slots

    @property
    def capacity(self) -> int:
        return self.slots.value.shape[-1]

    @property
    def active(self) -> Array:
        return jnp.arange(self.capacity) < self.count

    def with_slots(self, **fields: Array) -> "Clusters":
        return self._replace(slots=self.slots._replace(**fields))


def empty_slots(shape: tuple[int, ...], n_features: int) -> Slots:
    return Slots(jnp.zeros((*shape, n_features)), jnp.ones(shape), jnp.zeros(shape))


def log_cut_odds(count: Array, graph: Topology, c: float | Array) -> Array:
    """Return the log prior ratio of one more cut to a given set that makes ``count`` clusters.

    P(K) ∝ (1 - c)^K, and the K - n_c cuts are uniform among the p - n_c edges of the forest.
    """
    n_cuts = (count - graph.n_components).astype(float)
    return jnp.log((1 - c) * (n_cuts + 1) / jnp.maximum(graph.n_real - count, 1))


def edge_kinds(labels: Array, parent: Array) -> tuple[Array, Array]:
    """Flag the nodes whose edge to their parent is cut, and those whose edge is not."""
    cut = labels[parent] != labels
    return cut, ~cut & (parent != jnp.arange(len(parent)))


def divide(clusters: Clusters, moved: Array, old: Array, stays: Slots, leaves: Slots) -> Clusters:
    """Make a new cluster of the ``moved`` nodes of cluster ``old``."""
    slots = clusters.slots.with_row(old, stays).with_row(clusters.count, leaves)
    return Clusters(jnp.where(moved, clusters.count, clusters.labels), clusters.count + 1, slots)


def unite(clusters: Clusters, kept: Array, dropped: Array, union: Slots) -> Clusters:
    """Merge cluster ``dropped`` into ``kept``; the last cluster takes the vacant label."""
    last = clusters.count - 1
    labels = jnp.where(clusters.labels == dropped, kept, clusters.labels)
    slots = clusters.slots.with_row(kept, union)
    slots = slots.with_row(dropped, slots.row(last))
    slots = slots.with_row(last, empty_slots((), slots.totals.shape[1]))
    return Clusters(jnp.where(labels == last, dropped, labels), last, slots)


def retally(clusters: Clusters, features: Array) -> Clusters:
    """Sum the totals afresh, which clears the rounding that updates accumulate."""
    totals = tally(jnp.zeros_like(clusters.slots.totals), clusters.labels, features)
    return clusters.with_slots(totals=totals)


@one_kernel
def tally(totals: Array, labels: Array, features: Array) -> Array:
    """Add each node's features to the row of ``totals`` that its label names."""
    return repeat(len(labels), lambda v, sums: add(sums, get(labels, v), get(features, v)), totals)


@one_kernel
def total_of(features: Array, flags: Array) -> Array:
    """Sum the features of the flagged nodes, which are usually few."""

    def visit(node: Array, total: Array) -> Array:
        return when(get(flags, node), lambda so_far: so_far + get(features, node), total)

    return repeat(len(flags), visit, jnp.zeros_like(features[0]))


@one_kernel
def descendants(parent: Array, order: Array, labels: Array, top: Array) -> Array:
    """Flag ``top`` and the nodes below it in its own cluster."""

    def inherit(index: Array, flags: Array) -> Array:
        node = get(order, len(order) - 1 - index)
        below = get(flags, get(parent, node)) & (get(labels, node) == get(labels, top))
        return put(flags, node, below | (node == top))

    return repeat(len(order), inherit, jnp.zeros(len(order), bool))


@one_kernel
def label_pieces(parent: Array, order: Array, is_head: Array) -> tuple[Array, Array]:
    """Label the pieces that hang from the heads; return the labels and their number."""

    def inherit(index: Array, state: tuple) -> tuple:
        labels, count = state
        node = get(order, len(order) - 1 - index)
        label = jnp.where(get(is_head, node), count, get(labels, get(parent, node)))
        return put(labels, node, label), count + get(is_head, node)

    return repeat(len(order), inherit, (jnp.zeros(len(order), jnp.int32), jnp.int32(0)))


def select(weights: Array, uniform: Array) -> Array:
    """Return an index drawn in proportion to ``weights``, by inversion of a uniform."""
    weights = weights.astype(float)
    goal = uniform * weights.sum()
    return lax.while_loop(
        lambda state: (state[1] <= goal) & (state[0] < len(weights) - 1),
        lambda state: (state[0] + 1, state[1] + get(weights, state[0] + 1)),
        (jnp.int32(0), weights[0]),
    )[0]


@one_kernel
def branch_sums(rows: Array, labels: Array, parent: Array, order: Array) -> Array:
    """Sum the rows over each node's branch within its region."""

    def climb(index: Array, sums: Array) -> Array:
        node = get(order, index)
        above = get(parent, node)
        joins = (above != node) & (get(labels, above) == get(labels, node))
        return add(sums, above, get(sums, node) * joins)

    return repeat(len(order), climb, rows)
