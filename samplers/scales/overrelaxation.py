"""A step for a gamma variable that lands on the other side of its law."""

import jax
import jax.numpy as jnp
from jax import Array

from samplers.random import normal
from samplers.random.rejection import uniform_pair

_CORRELATION = -0.8


def overrelaxed_gamma(key: Array, value: Array, shape: float | Array, rate: Array) -> Array:
    """Move ``value`` so that Gamma(shape, rate) stays invariant, with no loop.

    A gamma variable's cube root is nearly normal. So Adler's over-relaxation (1981) of that root is
    a Metropolis proposal which is seldom refused, unless the shape is far below 1.
    """
    centre = jnp.maximum(shape - 1 / 3, 1 / 6)
    spread = 1 / jnp.sqrt(9 * centre)

    def log_excess(root: Array, log_root: Array) -> Array:
        """The root's density, over that of the normal law which the proposal preserves."""
        return (3 * shape - 1) * log_root - centre * root**3 + ((root - 1) / spread) ** 2 / 2

    normal_key, height_key = jax.random.split(key)
    log_old = jnp.log(value * rate / centre) / 3
    old, shock = jnp.exp(log_old), spread * normal(normal_key, value.shape)
    new = 1 + _CORRELATION * (old - 1) + (1 - _CORRELATION**2) ** 0.5 * shock
    log_ratio = log_excess(new, jnp.log(new)) - log_excess(old, log_old)
    accept = (new > 0) & (uniform_pair(height_key, value.shape)[0] < jnp.exp(log_ratio))
    return jnp.where(accept, centre * new**3 / rate, value)
