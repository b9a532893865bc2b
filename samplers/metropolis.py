"""Metropolis steps in one number, for the moves along ridges."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from samplers.pytree import choose


def random_walk(
    key: Array, log_density: Callable[[Array], Array], start: float, steps: Array
) -> Array:
    """Try each step in turn. A first step of 0 finds the start's density with no second trace."""

    def attempt(carry: tuple[Array, Array], shocks: Array) -> tuple[tuple[Array, Array], None]:
        point = carry[0] + shocks[0]
        density = log_density(point)
        accept = density > carry[1] - shocks[1]
        return choose(accept, (point, density), carry), None

    steps = jnp.pad(steps, (1, 0))
    shocks = jnp.column_stack([steps, jax.random.exponential(key, steps.shape)])
    return jax.lax.scan(attempt, (jnp.asarray(start), jnp.asarray(-jnp.inf)), shocks)[0][0]
