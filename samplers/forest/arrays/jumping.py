"""Pointer jumping: questions about a forest, answered in about log₂(its depth) steps.

A forest is an array ``up`` in which each root points to itself.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

_DROP: dict[str, Any] = {"mode": "drop", "wrap_negative_indices": False}

State = TypeVar("State")


def take(array: Array, indices: Array) -> Array:
    """Return ``array[indices]`` for indices known to be in range."""
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def settle(step: Callable[[State], tuple[State, Array]], state: State, most: int) -> State:
    """Repeat ``step``, at most ``most`` times, until it flags nothing as unfinished.

    A finished state must stay as it is. Vectorised chains then share the loop and need no masks.
    """

    def advance(carry: tuple) -> tuple:
        state, unfinished = step(carry[0])
        return state, _anywhere(unfinished), carry[2] + 1

    start = state, jnp.bool_(True), jnp.int32(0)
    return lax.while_loop(lambda carry: carry[1] & (carry[2] < most), advance, start)[0]


@custom_vmap
def _anywhere(flags: Array) -> Array:
    return flags.any()


@_anywhere.def_vmap
def _in_any_chain(size: int, is_batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _anywhere(flags), False


def own_indices(array: Array) -> Array:
    """Return 0, 1, … for the rows of an array."""
    return jnp.arange(len(array), dtype=jnp.int32)


def severed(up: Array, is_top: Array) -> Array:
    """Return the forest in which the flagged nodes are roots too."""
    return jnp.where(is_top, own_indices(up), up)


def tops(up: Array) -> Array:
    """Return each node's root."""
    return lax.fori_loop(0, _most_jumps(up), lambda _, up: take(up, up), up)


def sum_down(up: Array, amounts: Array) -> Array:
    """Sum whole ``amounts`` (p,) over each node and its ancestors, leaving out the root.

    A sum shares 63 bits with its node's pointer, so that a jump reads one array.
    """
    bits = len(up).bit_length()

    def jump(_: Array, packed: Array) -> Array:
        up = packed & (2**bits - 1)
        return packed - up + take(packed, up.astype(jnp.int32))

    packed = jnp.where(up == own_indices(up), 0, amounts.astype(jnp.int64)) << bits | up
    return lax.fori_loop(0, _most_jumps(up), jump, packed) >> bits


def sum_up(up: Array, amounts: Array) -> Array:
    """Sum the rows of ``amounts`` (p, ...) over each node and its descendants."""
    last = len(up) - 1

    def jump(state: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        ahead, sums = state
        further = jnp.where(ahead > last, ahead, take(ahead, jnp.minimum(ahead, last)))
        return (further, sums.at[ahead].add(sums, **_DROP)), further <= last

    return settle(jump, (_open_ended(up), amounts), _most_jumps(up))[1]


def flag_up(up: Array, flags: Array) -> Array:
    """Flag the flagged nodes' ancestors too. Where flags are dense this takes few steps."""

    def jump(state: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        up, marks = state
        more = marks.at[up].max(marks, **_DROP)
        return (take(up, up), more), more != marks

    return settle(jump, (up, flags.astype(jnp.int32)), _most_jumps(up))[1] > 0


def turn_towards(parent: Array, up: Array, is_new_top: Array) -> Array:
    """Reverse the paths of ``up``, a part of the forest ``parent``, from the flagged nodes on.

    A tree of ``up`` may hold one flagged node, which becomes its own parent.
    """
    nodes = own_indices(up)
    above = jnp.where(flag_up(up, is_new_top), _open_ended(up), len(up))
    return severed(parent.at[above].set(nodes, **_DROP), is_new_top)


def sum_by(groups: Array, amounts: Array, n_groups: int) -> Array:
    """Sum the rows of ``amounts`` by group. Groups from ``n_groups`` on are left out."""
    return jnp.zeros((n_groups, *amounts.shape[1:]), amounts.dtype).at[groups].add(amounts, **_DROP)


def best_by(groups: Array, scores: Array, n_groups: int) -> Array:
    """Return the index of each group's highest score, or -1 if it has none above -∞."""
    highest = jnp.full(n_groups, -jnp.inf).at[groups].max(scores, **_DROP)
    wins = (scores == take(highest, groups)) & (scores > -jnp.inf)
    winners = jnp.where(wins, own_indices(scores), -1)
    return jnp.full(n_groups, -1, jnp.int32).at[groups].max(winners, **_DROP)


def _open_ended(up: Array) -> Array:
    """Point the roots past the end of the array, where writes are dropped."""
    return jnp.where(up == own_indices(up), len(up), up)


def _most_jumps(up: Array) -> int:
    return (len(up) - 1).bit_length()
