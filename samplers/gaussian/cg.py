"""Preconditioned conjugate gradients for many right-hand sides at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Solution(NamedTuple):
    """The solution, the iterations that it took, and whether every column met its goal."""

    value: Array
    iterations: Array
    converged: Array


def conjugate_gradients(
    multiply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    b: Array,
    goal: Array,
    max_iterations: int = 5000,
) -> Solution:
    """Solve one system per column of ``b``, until each squared residual norm is below its goal.

    ``jax.scipy.sparse.linalg.cg`` would share one step length among the columns, which here have
    matrices of very different condition.
    """

    def unmet(residual: Array) -> Array:
        return (_dots(residual, residual) > goal).any()

    def step(carry: Any) -> Any:
        count, value, residual, direction, size = carry
        image = multiply(direction)
        length = _ratio(size, _dots(direction, image))
        residual = residual - length * image
        scaled = precondition(residual)
        new_size = _dots(residual, scaled)
        new_direction = scaled + _ratio(new_size, size) * direction
        return count + 1, value + length * direction, residual, new_direction, new_size

    start = (0, jnp.zeros_like(b), b, precondition(b), _dots(b, precondition(b)))
    count, value, residual, _, _ = jax.lax.while_loop(
        lambda carry: (carry[0] < max_iterations) & unmet(carry[2]), step, start
    )
    return Solution(value, jnp.asarray(count), ~unmet(residual))


def _dots(first: Array, second: Array) -> Array:
    return (first * second).sum(axis=0)


def _ratio(top: Array, bottom: Array) -> Array:
    """A column that is solved exactly has 0 / 0, and stays where it is."""
    return top / jnp.where(bottom > 0, bottom, jnp.inf)
