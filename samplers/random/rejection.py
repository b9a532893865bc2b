"""Rejection sampling for a whole array at once."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

_BLOCK = 256


def until_accepted(key: Array, propose: Callable[..., tuple[Array, Array]], *parameters: Array) -> Array:
    """Return each element's first accepted proposal.

    ``propose(key, *parameters)`` is elementwise over float arrays of one shape, and gives
    candidates and a mask of the *rejected* ones. A comparison with NaN is false, so NaN parameters
    come out as NaN and cannot make the loop spin for ever.

    A large array is worked through a block at a time, and rejected elements rejoin the end of the
    queue. That costs one proposal per attempt, where whole rounds would cost several per element.
    """
    shape, size = parameters[0].shape, parameters[0].size
    if size == 0:
        return jnp.zeros(shape)
    block = min(size, max(_BLOCK, size // 16))
    flat = [parameter.ravel() for parameter in parameters]

    def attempt(carry: Any) -> Any:
        round_, values, queue, head, tail = carry
        places = head + jnp.arange(block)
        elements = jnp.where(places < tail, queue[places % size], size)
        candidates, rejected = propose(
            jax.random.fold_in(key, round_), *(a.at[elements].get(mode="clip") for a in flat)
        )
        rejected &= places < tail
        rejoin = jnp.where(rejected, (tail + jnp.cumsum(rejected) - 1) % size, size)
        return (
            round_ + 1,
            values.at[elements].set(candidates, mode="drop"),
            queue.at[rejoin].set(elements, mode="drop"),
            jnp.minimum(head + block, tail),
            tail + rejected.sum(),
        )

    start = (jnp.uint32(0), jnp.zeros_like(flat[0]), jnp.arange(size), 0, size)
    return jax.lax.while_loop(lambda carry: carry[3] < carry[4], attempt, start)[1].reshape(shape)


def open_uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """Draw uniforms that are never 0, so that their logarithms are finite."""
    return 1.0 - jax.random.uniform(key, shape)
