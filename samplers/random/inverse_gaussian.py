"""Inverse-Gaussian draws by Michael, Schucany and Haas's method (1976), without cancellation."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from samplers.random.normal import normal
from samplers.random.rejection import uniform_pair


def inverse_gaussian(key: Array, mean: ArrayLike, shape: ArrayLike) -> Array:
    """Draw from the density ∝ x^(-3/2) exp(-shape (x - mean)² / (2 mean² x)).

    The usual formula for the smaller root subtracts nearly equal numbers once ``mean / shape`` is
    large, as it is when two rows fuse. Here that root's reciprocal is a sum of positive terms, and
    an infinite mean gives the limiting Lévy law.
    """
    mean, shape = jnp.broadcast_arrays(jnp.asarray(mean, float), jnp.asarray(shape, float))
    normal_key, choice_key = jax.random.split(key)
    choice = uniform_pair(choice_key, mean.shape)[0]
    half = normal(normal_key, mean.shape) ** 2 / (2 * shape)
    smaller = 1 / (1 / mean + half + jnp.sqrt(half) * jnp.sqrt(half + 2 / mean))
    take_smaller = choice * (1 + smaller / mean) <= 1
    return jnp.where(take_smaller, smaller, mean * (mean / smaller))
