"""Pólya-Gamma draws (Polson, Scott and Windle, 2013)."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from samplers.random.gamma import gamma
from samplers.random.inverse_gaussian import inverse_gaussian
from samplers.random.rejection import open_uniform, until_accepted

_TERMS = 8
_JOIN = 0.64  # where the density's two series expansions hand over
_TAIL = 0.5 * math.erfc(1 / math.sqrt(2 * _JOIN))  # Φ(−1/√join)


def polya_gamma(key: Array, tilt: ArrayLike) -> Array:
    """Draw from PG(1, tilt) exactly, elementwise, by Devroye's alternating series.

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


def weighted_polya_gamma(key: Array, shape: ArrayLike, tilt: ArrayLike) -> Array:
    """Draw from PG(shape, tilt) for any shape ≥ 0, with the exact mean and variance.

    The law is that of Σ_k g_k / (2π²(k − ½)² + tilt²/2), with g_k ~ Gamma(shape). One gamma draw
    stands for all but the first terms, and so for about 10⁻⁷ of the third cumulant at a small tilt.
    """
    tilt = jnp.maximum(jnp.abs(jnp.asarray(tilt, float)), 1e-3)[..., None]
    scales = 1 / (2 * jnp.pi**2 * (jnp.arange(_TERMS) + 0.5) ** 2 + tilt**2 / 2)
    tanh = jnp.tanh(tilt / 2)
    mean = tanh / (2 * tilt) - scales.sum(axis=-1, keepdims=True)
    variance = (2 * tanh - tilt * (1 - tanh**2)) / (4 * tilt**3)
    variance -= jnp.sum(scales**2, axis=-1, keepdims=True)
    shares = jnp.concatenate([jnp.ones_like(scales), mean**2 / variance], axis=-1)
    draws = gamma(key, jnp.maximum(jnp.asarray(shape)[..., None], 1e-300) * shares)
    return jnp.sum(draws * jnp.concatenate([scales, variance / mean], axis=-1), axis=-1)
