"""Rejection sampling for a whole array at once."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

SMALL = 1000


def until_accepted(
    key: Array, propose: Callable[..., tuple[Array, Array]], *parameters: Array
) -> Array:
    """Return each element's first accepted proposal.

    ``propose(key, *parameters)`` is elementwise over float arrays of one shape, and gives
    candidates and a mask of the *rejected* ones. A comparison with NaN is false, so NaN parameters
    come out as NaN and cannot make the loop spin for ever.

    A small array is proposed whole each round. A large one is proposed whole once, and after that
    only its rejected elements are, a block at a time.
    """
    shape, size = parameters[0].shape, parameters[0].size
    flat = [parameter.ravel() for parameter in parameters]

    def whole_round(carry: Any) -> Any:
        round_, values, pending = carry
        candidates, rejected = propose(jax.random.fold_in(key, round_), *flat)
        return round_ + 1, jnp.where(pending, candidates, values), pending & rejected

    def block_round(carry: Any) -> Any:
        round_, values, pending = carry
        (some,) = jnp.nonzero(pending, size=size // 16, fill_value=size)
        block = (parameter.at[some].get(mode="clip") for parameter in flat)
        candidates, rejected = propose(jax.random.fold_in(key, round_), *block)
        values = values.at[some].set(candidates, mode="drop")
        return round_ + 1, values, pending.at[some].set(rejected, mode="drop")

    start = (jnp.uint32(0), jnp.zeros_like(flat[0]), jnp.ones(size, dtype=bool))
    retry, start = (block_round, whole_round(start)) if size > SMALL else (whole_round, start)
    return jax.lax.while_loop(lambda carry: carry[2].any(), retry, start)[1].reshape(shape)


def open_uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """Draw uniforms that are never 0, so that their logarithms are finite."""
    return 1.0 - jax.random.uniform(key, shape)


def uniform_pair(key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Draw two arrays of uniforms strictly inside (0, 1), from the halves of 64 random bits."""
    if jnp.result_type(float) != jnp.float64:
        first, second = jax.random.uniform(key, (2, *shape), minval=2.0**-24)
        return first, second
    bits = jax.random.bits(key, shape, jnp.uint64)
    first, second = ((a.astype(jnp.uint32).astype(float) + 0.5) / 2**32 for a in (bits >> 32, bits))
    return first, second
