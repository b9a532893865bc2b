"""Gamma draws by Marsaglia and Tsang's method (2000), batched.

``jax.random.gamma`` loops over elements, which is several times slower to run and to compile.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfinv
from jax.typing import ArrayLike

from samplers.random.rejection import open_uniform, until_accepted


def log_gamma(key: Array, shape: ArrayLike) -> Array:
    """Draw the logarithm of Gamma(shape, 1), which is finite even where the draw underflows."""
    return until_accepted(key, _propose, jnp.asarray(shape, dtype=float))


def gamma(key: Array, shape: ArrayLike) -> Array:
    """Draw Gamma(shape, 1) for each element of ``shape``; never exactly zero."""
    draw = jnp.exp(log_gamma(key, shape))
    return jnp.maximum(draw, jnp.finfo(draw.dtype).tiny)


def _propose(key: Array, shape: Array) -> tuple[Array, Array]:
    small = shape < 1
    centre = jnp.where(small, shape + 1, shape) - 1 / 3
    position, height = open_uniform(key, (2, *shape.shape))
    normal = jnp.sqrt(2.0) * erfinv(2 * position - 1 - jnp.finfo(shape.dtype).eps)
    step = normal / jnp.sqrt(9 * centre)
    log_cube = 3 * jnp.log1p(step)
    log_ratio = normal**2 / 2 + centre * (log_cube - step * (3 + step * (3 + step)))
    # Given acceptance, height / ratio is a fresh uniform U, and G(a) = G(a + 1) U^(1/a).
    log_spare = jnp.log(height) - log_ratio
    draw = jnp.log(centre) + log_cube + jnp.where(small, log_spare / shape, 0)
    return draw, (step <= -1) | (log_spare > 0)
