"""Splits, merges and moves of cuts when the noise is correlated along the graph.

This is the recut of `samplers.forest.collapsed`. Correlation ties a region's value to its
neighbours', so the blocks take turns: each integrates out the values of its one or two regions
given all the others, draws its cut, and draws those values again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from samplers.forest.clusters import label_pieces
from samplers.forest.collapsed import mark_cuts, marked_share
from samplers.forest.loops import add, dot, get, one_kernel, put, repeat, when
from samplers.forest.partition import Partition, odds_table
from samplers.forest.spanning import meeting_points
from samplers.random import normal
from samplers.random.streams import open_stream, two_uniforms
from samplers.signals.state import Field, SignalPosition, SignalProblem


class _Target(NamedTuple):
    """The log density of the nodes' values u is Σ u (slopes - HQHu / 2), for H = diag(pull).

    A set of nodes in a block has the totals: Σ pull²; what it adds to 1ᵀHLH1 for the block;
    the strength of its edges to the rest of the block; its size; and the d slopes, given the other
    blocks.
    """

    field: Field
    slopes: Array
    tightness: Array  # (d,) the values' prior precisions
    smallest: Array

    def curvature(self, totals: Array) -> Array:
        field, sums = self.field, jnp.maximum(totals[:3], 0.0)
        return self.tightness + field.own * sums[0] + field.coupling * (totals[1] + sums[2])

    def pair(self, branch: Array, whole: Array) -> tuple[Array, ...]:
        """Return the precision and shift of the rest's value, and those of the branch's given it.

        The last item is the tie: the branch's shift gains the rest's value times it.
        """
        rest, tie = whole - branch, self.field.coupling * branch[2]
        lower = self.curvature(branch)
        upper = self.curvature(rest) + tie - tie**2 / lower
        return upper, rest[4:] + tie * branch[4:] / lower, lower, branch[4:], tie

    def log_apart(self, branch: Array, whole: Array) -> Array:
        upper, upper_shift, lower, lower_shift, _ = self.pair(branch, whole)
        fit = upper_shift**2 / upper + lower_shift**2 / lower
        score = _half_sum(fit - jnp.log(upper * lower / self.tightness**2))
        is_allowed = jnp.minimum(branch[3], whole[3] - branch[3]) >= self.smallest
        return jnp.where(is_allowed, score, -jnp.inf)

    def log_together(self, whole: Array) -> Array:
        precision = self.curvature(whole)
        return _half_sum(whole[4:] ** 2 / precision - jnp.log(precision / self.tightness))


class _State(NamedTuple):
    stream: Array
    value: Array  # (p, d) at each node
    is_head: Array
    count: Array  # type: ignore[assignment]
    peak: Array
    below: Array  # (p, 4 + d) room for the branches' totals
    inside: Array  # (p,) room to flag the branch that is cut off


def recut(
    key: Array, position: SignalPosition, problem: SignalProblem, field: Field
) -> SignalPosition:
    """Make the passes, and then one that marks no cut and so draws every region's value."""
    prior, first = problem.prior, position.partition
    graph, pull, (capacity, n_sources) = field.graph, field.pull[:, None], position.values.shape
    value = position.values[first.labels]
    bare = position.noise + pull * value
    tightness = position.precision / prior.tau0**2
    target = _Target(field, pull * field.times(bare), tightness, jnp.asarray(prior.smallest))
    meeting = meeting_points(graph, first.parent, first.order)
    odds = odds_table(graph, prior.c, capacity)

    def one_pass(index: Array, carry: tuple[Partition, Array]) -> tuple[Partition, Array]:
        partition, value = carry
        stream_key, shock_key = jax.random.split(jax.random.fold_in(key, index))
        stream, lot, _ = two_uniforms(open_stream(stream_key))
        share = jnp.where(index < problem.recuts, marked_share(lot), 0.0)
        stream, blocks, is_head, n_marked = mark_cuts(stream, partition, graph, share)
        room = jnp.zeros((len(value), 4 + n_sources)), jnp.zeros_like(is_head)
        state = _State(stream, value, is_head, partition.count, partition.peak, *room)
        shocks = normal(shock_key, (capacity, 2, n_sources))
        value, is_head, peak = _visit_blocks(
            state, blocks, n_marked, meeting, target, odds + jnp.log(share), shocks
        )
        labels, count = label_pieces(partition.parent, partition.order, is_head)
        return partition._replace(labels=labels, count=count, peak=peak), value

    partition, value = repeat(problem.recuts + 1, one_pass, (first, value))
    nodes = jnp.arange(len(value)) * graph.is_real
    members = jnp.zeros(capacity, int).at[partition.labels].max(nodes)
    values = value[members] * partition.active[:, None]
    return position._replace(partition=partition, values=values, noise=bare - pull * value)


@one_kernel
def _visit_blocks(
    state: _State,
    blocks: Partition,
    n_marked: Array,
    meeting: Array,
    target: _Target,
    odds: Array,
    shocks: Array,
) -> tuple[Array, Array, Array]:
    labels, parent = blocks.labels, blocks.parent
    first, members = _members(blocks, target.field.graph.n_real)
    inner = _inner_ties(target.field, labels, meeting)

    def visit(block: Array, state: _State) -> _State:
        start, size = get(first, block), get(first, block + 1) - get(first, block)

        def enter(offset: Array, below: Array) -> Array:
            node = get(members, start + offset)
            return put(below, node, _features(target, labels, state.value, inner, node))

        def hand_up(offset: Array, below: Array) -> Array:
            node = get(members, start + offset)
            return add(below, get(parent, node), get(below, node))

        below = repeat(size - 1, hand_up, repeat(size, enter, state.below))
        whole = get(below, get(members, start + size - 1))

        def weigh(offset: Array, carry: tuple) -> tuple:
            (stream, lot, _), node = two_uniforms(carry[0]), get(members, start + offset)
            weight = target.log_apart(get(below, node), whole)
            so_far = jnp.logaddexp(carry[1], weight)
            return stream, so_far, jnp.where(lot < jnp.exp(weight - so_far), node, carry[2])

        count = state.count - get(n_marked, block)
        n_edges = jnp.where(get(odds, count) > -jnp.inf, size - 1, 0)
        none = state.stream, jnp.asarray(-jnp.inf), jnp.int32(0)
        stream, log_total, chosen = repeat(n_edges, weigh, none)
        stream, lot, _ = two_uniforms(stream)
        cuts = jnp.log(lot / (1 - lot)) < log_total - target.log_together(whole) + get(odds, count)
        branch = jnp.where(cuts, get(below, chosen), 0.0)  # an empty branch leaves the whole
        upper, upper_shift, lower, lower_shift, tie = target.pair(branch, whole)
        above = (upper_shift + get(shocks, block)[0] * jnp.sqrt(upper)) / upper
        beneath = (lower_shift + tie * above + get(shocks, block)[1] * jnp.sqrt(lower)) / lower

        def inherit(offset: Array, inside: Array) -> Array:
            node = get(members, start + size - 2 - offset)
            return put(inside, node, (node == chosen) | get(inside, get(parent, node)))

        inside = repeat(jnp.where(cuts, size - 1, 0), inherit, state.inside)

        def assign(offset: Array, value: Array) -> Array:
            node = get(members, start + offset)
            return put(value, node, jnp.where(get(inside, node), beneath, above))

        is_head = when(cuts, lambda flags: put(flags, chosen, True), state.is_head)
        counts = count + cuts, jnp.maximum(state.peak, count + cuts)
        return _State(stream, repeat(size, assign, state.value), is_head, *counts, below, inside)

    def maybe_visit(block: Array, state: _State) -> _State:
        return when(get(n_marked, block) < 2, lambda state: visit(block, state), state)

    state = repeat(blocks.count, maybe_visit, state)
    return state.value, state.is_head, state.peak


def _members(blocks: Partition, n_real: Array) -> tuple[Array, Array]:
    """List the nodes block by block, leaves first; return where each block starts, and the list."""
    labels, order = blocks.labels, blocks.order
    first = jnp.zeros(blocks.capacity + 1, jnp.int32)
    first = repeat(n_real, lambda node, first: add(first, get(labels, node), 1), first)
    first = repeat(blocks.capacity, lambda k, first: add(first, k + 1, get(first, k)), first)

    def place(index: Array, state: tuple) -> tuple:
        node = get(order, n_real - 1 - index)
        first = add(state[0], get(labels, node), -1)
        return first, put(state[1], get(first, get(labels, node)), node)

    return repeat(n_real, place, (first, jnp.zeros_like(order)))


def _inner_ties(field: Field, labels: Array, meeting: Array) -> Array:
    """Add the strength of each edge within a block to the lowest node above both its ends."""

    def charge(edge: Array, ties: Array) -> Array:
        one, other = get(field.graph.edges, edge)
        is_inner = get(labels, one) == get(labels, other)
        return add(
            ties, get(meeting, edge), is_inner * get(field.pull, one) * get(field.pull, other)
        )

    return repeat(field.graph.n_edges, charge, jnp.zeros_like(field.pull))


def _features(target: _Target, labels: Array, value: Array, inner: Array, node: Array) -> Array:
    field, start = target.field, get(target.field.graph.first, node)

    def look(offset: Array, sums: tuple) -> tuple:
        other = get(field.graph.neighbors, start + offset)
        pull, outside = get(field.pull, other), get(labels, other) != get(labels, node)
        beyond = when(outside, lambda total: total + pull * get(value, other), sums[1])
        return sums[0] + pull * ~outside, beyond

    nothing = jnp.zeros(()), jnp.zeros_like(field.own)
    within, beyond = repeat(field.degree(node), look, nothing)
    pull = get(field.pull, node)
    ties = pull * within
    outward, across = field.degree(node) * pull**2 - ties, ties - 2 * get(inner, node)
    scalars = jnp.stack([pull**2, outward, across, 1.0])
    return jnp.concatenate([scalars, get(target.slopes, node) + pull * field.coupling * beyond])


def _half_sum(terms: Array) -> Array:
    return dot(terms, jnp.full(terms.shape, 0.5))
