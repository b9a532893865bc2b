"""Rejection sampling for a whole array at once."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array


def until_accepted(
    key: Array, propose: Callable[[Array], tuple[Array, Array]], like: Array
) -> Array:
    """Return each element's first accepted proposal, shaped and typed as ``like``.

    ``propose(key)`` gives candidates and a mask of the *rejected* ones. A comparison with NaN is
    false, so NaN parameters come out as NaN and cannot make the loop spin for ever.
    """

    def another_round(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        round_, values, pending = carry
        candidates, rejected = propose(jax.random.fold_in(key, round_))
        return round_ + 1, jnp.where(pending, candidates, values), pending & rejected

    start = (jnp.uint32(0), jnp.zeros_like(like), jnp.ones_like(like, dtype=bool))
    return jax.lax.while_loop(lambda carry: carry[2].any(), another_round, start)[1]


def open_uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """Draw uniforms that are never 0, so that their logarithms are finite."""
    return 1.0 - jax.random.uniform(key, shape)
