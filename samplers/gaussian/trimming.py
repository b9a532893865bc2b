"""Cubic linear algebra on the part of a padded matrix that is in use."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap


def at_smallest_size(
    function: Callable[..., Any], sizes: Sequence[int], n_used: Array, *arrays: Array
) -> Any:
    """Return ``function(size, *arrays)`` for the first of the rising ``sizes`` ≥ ``n_used``.

    One program holds a call of each size, so the results must be padded to one shape. A batch
    would make every call, and therefore makes only the last.
    """
    calls = [partial(function, size) for size in sizes]
    if len(calls) == 1:
        return calls[0](*arrays)

    @custom_vmap
    def chosen(n_used: Array, *arrays: Array) -> Any:
        return lax.switch(jnp.sum(n_used > jnp.array(sizes)), calls, *arrays)

    @chosen.def_vmap
    def largest(size: int, is_batched: list[bool], n_used: Array, *arrays: Array) -> Any:
        axes = [0 if flag else None for flag in is_batched[1:]]
        result = jax.vmap(calls[-1], axes, axis_size=size)(*arrays)
        return result, jax.tree.map(lambda _: True, result)

    return chosen(n_used, *arrays)


def extended(array: Array, extra: int) -> Array:
    """Add ``extra`` zeros to the end of every axis."""
    return lax.pad(array, 0.0, [(0, extra, 0)] * array.ndim)
