"""Exact Pólya-Gamma draws, by Devroye's alternating series (Polson, Scott and Windle, 2013)."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from samplers.random.inverse_gaussian import inverse_gaussian
from samplers.random.rejection import open_uniform, until_accepted

_JOIN = 0.64  # where the density's two series expansions hand over
_TAIL = 0.5 * math.erfc(1 / math.sqrt(2 * _JOIN))  # Φ(−1/√join)


def polya_gamma(key: Array, tilt: ArrayLike) -> Array:
    """Draw from PG(1, tilt), elementwise.

    4·PG(1, 2z) has a density proportional to exp(−z²x/2) times an alternating series. The series'
    first term is the envelope: an exponential right of the join, and left of it a Lévy law (for
    small z) or an inverse Gaussian. Truncation and tilt are part of the one acceptance test, so
    there is no inner loop, and the series' fourth term is below the rounding of float64.
    """
    z = jnp.abs(jnp.asarray(tilt, float)) / 2
    rate = jnp.pi**2 / 8 + z**2 / 2
    log_left = jnp.where(z < 1 / _JOIN, math.log(4 * _TAIL), math.log(2.0) - z)
    right_share = jax.nn.sigmoid(jnp.log(jnp.pi / 2 / rate) - rate * _JOIN - log_left)

    def propose(key: Array, z: Array, rate: Array, right_share: Array) -> tuple[Array, Array]:
        uniform_key, wald_key = jax.random.split(key)
        side, place, height = open_uniform(uniform_key, (3, *z.shape))
        is_right, is_mild = side < right_share, z < 1 / _JOIN
        wald = inverse_gaussian(wald_key, 1 / jnp.maximum(z, 1.0), 1.0)
        left = jnp.where(is_mild, ndtri(place * _TAIL) ** -2, wald)
        x = jnp.where(is_right, _JOIN - jnp.log(place) / rate, left)
        decay = jnp.exp(jnp.where(is_right, -(jnp.pi**2) * x, -4 / x))
        kept = jnp.where(is_right, 1.0, jnp.where(is_mild, jnp.exp(-(z**2) * x / 2), x <= _JOIN))
        return x, height > kept * (1 - 3 * decay + 5 * decay**3)

    return until_accepted(key, propose, z, rate, right_share) / 4
