"""Gamma draws by Marsaglia and Tsang's method (2000), batched.

``jax.random.gamma`` loops over elements, which is several times slower to run and to compile.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from samplers.random.normal import normal
from samplers.random.rejection import SMALL, uniform_pair, until_accepted


def log_gamma(key: Array, shape: ArrayLike) -> Array:
    """Draw the logarithm of Gamma(shape, 1), which is finite even where the draw underflows."""
    return until_accepted(key, _propose, jnp.asarray(shape, dtype=float))


def gamma(key: Array, shape: ArrayLike) -> Array:
    """Draw Gamma(shape, 1) for each element of ``shape``; never exactly zero."""
    shape = jnp.asarray(shape, dtype=float)

    def by_rejection() -> Array:
        return jnp.maximum(jnp.exp(log_gamma(key, shape)), jnp.finfo(shape.dtype).tiny)

    def from_exponentials() -> Array:
        first, second = uniform_pair(key, shape.shape)
        return -jnp.log(first * jnp.where(shape == 2, second, 1))

    if shape.size <= SMALL:  # a second branch would cost more to compile than it saves
        return by_rejection()
    return lax.cond(jnp.all((shape == 1) | (shape == 2)), from_exponentials, by_rejection)


def tapered_gamma(key: Array, shape: ArrayLike, rate: ArrayLike, taper: ArrayLike) -> Array:
    """Draw from the density ∝ x^(shape - 1) exp(-rate x - taper x²), for rate ≥ 0 and taper > 0.

    In units of the mode of log x, the exponent is -(a x + b x²). By Jensen's inequality that is at
    most -(a + b) x^k, with k = (a + 2b)/(a + b), so a power of a gamma draw is a close envelope.
    """
    shape, rate, taper = jnp.broadcast_arrays(
        *(jnp.asarray(a, float) for a in (shape, rate, taper))
    )
    mode = 2 * shape / (rate + jnp.sqrt(rate**2 + 8 * taper * shape))

    def propose(key: Array, a: Array, b: Array) -> tuple[Array, Array]:
        gamma_key, height_key = jax.random.split(key)
        log_draw, rejected = _propose(gamma_key, a + b)
        x = jnp.exp((log_draw - jnp.log(a + b)) * (a + b) / (a + 2 * b))
        height = uniform_pair(height_key, a.shape)[0]
        return x, rejected | (height > jnp.exp(jnp.exp(log_draw) - x * (a + b * x)))

    draws = mode * until_accepted(key, propose, rate * mode, taper * mode**2)
    return jnp.maximum(draws, jnp.finfo(draws.dtype).tiny ** 0.25)


def _propose(key: Array, shape: Array) -> tuple[Array, Array]:
    small = shape < 1
    centre = jnp.where(small, shape + 1, shape) - 1 / 3
    normal_key, height_key = jax.random.split(key)
    score, height = normal(normal_key, shape.shape), uniform_pair(height_key, shape.shape)[0]
    step = score / jnp.sqrt(9 * centre)
    log_cube = 3 * jnp.log1p(step)
    log_ratio = score**2 / 2 + centre * (log_cube - step * (3 + step * (3 + step)))
    # Given acceptance, height / ratio is a fresh uniform U, and G(a) = G(a + 1) U^(1/a).
    log_spare = jnp.log(height) - log_ratio
    draw = jnp.log(centre) + log_cube + jnp.where(small, log_spare / shape, 0)
    return draw, (step <= -1) | (log_spare > 0)
