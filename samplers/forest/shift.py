"""Moves of boundary nodes from one cluster to the next, with the clusters' values held fixed.

Moving a node changes how many forests fit the partition, and that count is a determinant. These
moves never need it, because they act on the forest itself and are their own reverses. A node v
picks a neighbour u in proportion to the edge's weight, and takes along the branch below it:

- if u is in another cluster, v is grafted onto u; the weights of the old and the new edge cancel
  between the forest's prior and the proposal;
- if the edge from u up to v is cut, the cut slides to the edge above v;
- if u hangs from v and the edge above v is cut, the cut slides down to u.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from samplers.forest.clusters import Clusters
from samplers.forest.fit import Fit
from samplers.forest.loops import get, one_kernel, put, repeat, when
from samplers.forest.topology import Topology, step_from
from samplers.random.streams import two_uniforms

_LARGEST_BRANCH = 48
_SURE_BRANCH = 3  # a branch of k nodes is tried with probability 3/k, as large ones seldom move


class _State(NamedTuple):
    parent: Array
    labels: Array
    sizes: Array
    fit: Fit
    n_moved: Array


@one_kernel
def shift_boundaries(
    stream: Array,
    clusters: Clusters,
    parent: Array,
    graph: Topology,
    features: Array,
    fit: Fit,
    spread: Array,
    passes: Array,
) -> tuple[Array, Array, Array]:
    """Offer each node a move, ``passes`` times. The clusters' totals are left stale.

    Returns the labels, the forest and the number of nodes moved.
    """
    value = clusters.slots.value
    rent = clusters.slots.precision * value**2 / (2 * spread)  # what the prior charges per node

    def visit(node: Array, carry: tuple) -> tuple:
        stream, queue, state = carry
        stream, other = step_from(stream, graph, node)
        above = get(state.parent, node)
        own, across, upper = (get(state.labels, each) for each in (node, other, above))
        is_child = get(state.parent, other) == node
        slides_down = is_child & (across == own) & (upper != own)
        crosses = (across != own) & (upper == own) & (above != node)
        new = jnp.where(slides_down, upper, across)

        def attempt(carry: tuple) -> tuple:
            stream, queue, state = carry
            stream, patience, threshold = two_uniforms(stream)
            limit = jnp.minimum(_SURE_BRANCH / patience, _LARGEST_BRANCH).astype(jnp.int32)
            queue, size, free = _branch(queue, graph, state, node, other, own, is_child, limit)

            def weigh(state: _State) -> _State:
                totals = repeat(
                    size - 1,
                    lambda index, sums: sums + get(features, get(queue, index + 1)),
                    get(features, node),
                )
                change = totals, get(value, own), get(value, new)
                smaller, larger = get(state.sizes, own) - size, get(state.sizes, new) + size
                resized = smaller * larger / ((smaller + size) * (larger - size))
                log_ratio = state.fit.profile(*change[:2]).gain(*change[1:])
                log_ratio += size * (get(rent, own) - get(rent, new))

                def accept(state: _State) -> _State:
                    return _State(
                        put(state.parent, node, jnp.where(is_child, above, other)),
                        repeat(size, lambda i, old: put(old, get(queue, i), new), state.labels),
                        put(put(state.sizes, own, smaller), new, larger),
                        state.fit.moved(*change),
                        state.n_moved + size,
                    )

                return when(jnp.log(threshold**2 / resized) < 2 * log_ratio, accept, state)

            return stream, queue, when(free, weigh, state)

        return when(slides_down | crosses, attempt, (stream, queue, state))

    state = _State(parent, clusters.labels, clusters.slots.size, fit, jnp.int32(0))
    carry = stream, jnp.zeros(_LARGEST_BRANCH + 1, jnp.int32), state
    _, _, state = repeat(passes, lambda _, carry: repeat(graph.n_nodes, visit, carry), carry)
    return state.labels, state.parent, state.n_moved


def _branch(
    queue: Array,
    graph: Topology,
    state: _State,
    top: Array,
    skipped: Array,
    label: Array,
    sliding: Array,
    limit: Array,
) -> tuple[Array, Array, Array]:
    """List the nodes below ``top`` in its cluster; a slide leaves out the branch of ``skipped``.

    Also returns their number and whether they may move: there must be at most ``limit``, and a
    graft must carry no other cluster, or it could close a cycle.
    """

    def expand(search: tuple) -> tuple:
        done, *found = search
        node = get(found[0], done)
        start = get(graph.first, node)

        def look(offset: Array, found: tuple) -> tuple:
            queue, size, blocked = found
            other = get(graph.neighbors, start + offset)
            hangs = (get(state.parent, other) == node) & ~(sliding & (other == skipped))
            inside = get(state.labels, other) == label
            queue = put(queue, jnp.minimum(size, _LARGEST_BRANCH), other)
            return queue, size + (hangs & inside), blocked | (hangs & ~inside & ~sliding)

        return done + 1, *repeat(get(graph.first, node + 1) - start, look, tuple(found))

    _, queue, size, blocked = lax.while_loop(
        lambda search: (search[0] < search[2]) & (search[2] <= limit) & ~search[3],
        expand,
        (jnp.int32(0), put(queue, jnp.int32(0), top), jnp.int32(1), jnp.bool_(False)),
    )
    return queue, size, (size <= limit) & ~blocked
