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
    shape = jnp.asarray(shape, dtype=float)
    small = shape < 1
    centre = jnp.where(small, shape + 1, shape) - 1 / 3
    spread = 1 / jnp.sqrt(9 * centre)

    def propose(key: Array) -> tuple[Array, Array]:
        position, height = open_uniform(key, (2, *centre.shape))
        normal = jnp.sqrt(2.0) * erfinv(2 * position - 1 - jnp.finfo(centre.dtype).eps)
        step = spread * normal
        log_cube = 3 * jnp.log1p(step)
        log_ratio = normal**2 / 2 + centre * (log_cube - step * (3 + step * (3 + step)))
        # Given acceptance, height / ratio is a fresh uniform U, and G(a) = G(a + 1) U^(1/a).
        log_spare = jnp.log(height) - log_ratio
        return log_cube + jnp.where(small, log_spare / shape, 0), (step <= -1) | (log_spare > 0)

    return jnp.log(centre) + until_accepted(key, propose, centre)


def gamma(key: Array, shape: ArrayLike) -> Array:
    """Draw Gamma(shape, 1) for each element of ``shape``; never exactly zero."""
    draw = jnp.exp(log_gamma(key, shape))
    return jnp.maximum(draw, jnp.finfo(draw.dtype).tiny)
