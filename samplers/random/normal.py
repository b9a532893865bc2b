"""Normal draws by Box and Muller's method (1958).

In float64, ``jax.random.normal`` inverts the error function, which takes a CPU three times as long.
"""

import math

import jax.numpy as jnp
from jax import Array

from samplers.random.rejection import uniform_pair

# XLA does not vectorise a float64 sine. This series is exact to rounding on [-π/2, π/2].
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]


def normal(key: Array, shape: tuple[int, ...]) -> Array:
    """Draw standard normals."""
    height, turn = uniform_pair(key, shape)
    angle = jnp.pi * (turn - 0.5)
    series = jnp.zeros(shape)
    for coefficient in reversed(_SINE):
        series = series * angle**2 + coefficient
    return jnp.sqrt(-2 * jnp.log(height)) * angle * series
