"""The leverages of L + v I, as frequencies in random spanning forests.

Join every node to a ground by an edge of weight v, and draw a spanning tree with probability
proportional to the product of its weights. An edge is in it with probability w × its resistance,
which is its leverage (Kirchhoff). Each tree is one term of det(L + v I), so any average of trees
gives exponents that keep the prior proper. An estimate by random probes does not.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from samplers.forest.loops import add, get, one_kernel, put, repeat
from samplers.padding import pad, padded_size
from samplers.random.streams import open_stream, two_uniforms

_STRONGEST, _WEAKEST_GROUND = 1e3, 1e-4  # times the median weight; beyond, a walk is trapped


def forest_leverages(
    edges: np.ndarray, w: np.ndarray, v: np.ndarray, n: int, n_forests: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return each edge's leverage summed over the columns, and each column's. They add up to n p.

    Columns of similar ``v`` share their forests if there are more columns than ``n_forests``.
    """
    median = np.median(w)
    ends = np.r_[np.arange(n), edges.ravel()]
    order = np.argsort(ends, kind="stable")  # each node's slots, the ground first
    others = np.r_[np.full(n, n), edges[:, ::-1].ravel()][order].astype(np.int32)
    starts = np.r_[0, np.cumsum(np.bincount(ends))].astype(np.int32)
    reach = np.cumsum(np.r_[np.zeros(n), np.minimum(w / median, _STRONGEST).repeat(2)][order])

    length = padded_size(len(ends))
    slots = pad(starts, padded_size(n + 1)), pad(others, length), pad(reach, length)
    q, r, counts = np.zeros(len(w)), np.zeros(len(v)), np.empty(len(ends))
    groups = np.array_split(np.argsort(v), min(len(v), n_forests))
    each = n_forests // len(groups)
    for index, columns in enumerate(groups):
        ground = max(np.median(v[columns]) / median, _WEAKEST_GROUND)
        with jax.enable_x64(True):
            stream = open_stream(jax.random.key(index))
            found = _count_slots(stream, np.int32(n), *slots, ground, each)
        counts[order] = np.asarray(found)[: len(ends)]
        q += len(columns) * counts[n:].reshape(-1, 2).sum(axis=1) / each
        r[columns] = counts[:n].sum() / each
    return q, r


@jax.jit
@one_kernel
def _count_slots(
    stream: Array,
    n: Array,
    starts: Array,
    others: Array,
    reach: Array,
    ground: Array,
    n_forests: Array,
) -> Array:
    """Count how often each node leaves by each of its slots, in forests by Wilson's algorithm."""

    def step(state: Any) -> Any:
        node, exits, stream = state
        stream, uniform, _ = two_uniforms(stream)
        first, last = get(starts, node), get(starts, node + 1) - 1
        floor = get(reach, first) - ground
        goal = floor + uniform * (get(reach, last) - floor)

        def halve(span: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (span[0] + span[1]) >> 1
            below = get(reach, middle) < goal
            return jnp.where(below, middle + 1, span[0]), jnp.where(below, span[1], middle)

        slot = lax.while_loop(lambda span: span[0] < span[1], halve, (first, last))[0]
        return get(others, slot), put(exits, node, slot), stream

    def attach(forest: Array, start: Array, state: Any) -> Any:
        """Walk until the forest is met. The last exit from each node is the walk without loops."""
        joined, exits, counts, stream = state
        _, exits, stream = lax.while_loop(
            lambda s: get(joined, s[0]) < forest, step, (start, exits, stream)
        )

        def keep(path: Any) -> Any:
            slot = get(exits, path[0])
            return get(others, slot), put(path[1], path[0], forest), add(path[2], slot, 1)

        _, joined, counts = lax.while_loop(
            lambda path: get(path[1], path[0]) < forest, keep, (start, joined, counts)
        )
        return joined, exits, counts, stream

    def grow(forest: Array, state: Any) -> Any:
        state = put(state[0], n, forest), *state[1:]
        return repeat(n, lambda start, inner: attach(forest, start, inner), state)

    empty = jnp.full_like(starts, -1), jnp.zeros_like(starts), jnp.zeros_like(others)
    return repeat(n_forests, grow, (*empty, stream))[2]
