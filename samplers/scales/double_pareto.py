"""The generalised double Pareto prior: the hierarchy behind adaptive convex clustering."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, logsumexp

from samplers.random import gamma
from samplers.scales.base import ScalePrior, Scales
from samplers.scales.laplace import laplace_log_density, laplace_precision


@dataclass(frozen=True)
class DoublePareto(ScalePrior):
    """1/w ~ Gamma((q + 1)/2, λ²/2) and λ ~ Gamma(shape, scale); the auxiliary variable is λ.

    The norm √s has the factor (scale + √s)^−(shape + q). Deng's slides write a for ``shape``,
    b for ``scale`` and 1/τ for λ.
    """

    shape: float | Array = 3.0
    scale: float | Array = 1.0
    name: ClassVar[str] = "double_pareto"

    def sample(self, key: Array, q: Array) -> Scales:
        rate, unit = gamma(key, jnp.stack([self.shape + 0 * q, (q + 1) / 2]))
        return Scales((rate / self.scale) ** 2 / (2 * unit), rate / self.scale)

    def update(self, key: Array, scales: Scales, s: Array, q: Array) -> Scales:
        """λ | s ~ Gamma(shape + q, scale + √s), then w | λ, s as for Laplace(λ).

        The mean of that λ is the adaptive weight, which makes reweighting an EM algorithm.
        """
        rate_key, precision_key = jax.random.split(key)
        rate = gamma(rate_key, self.shape + q) / (self.scale + jnp.sqrt(s))
        return Scales(laplace_precision(precision_key, rate, s), rate)

    def log_density(self, log_w: Array, q: Array) -> Array:
        """Integrate over log λ by the trapezoid rule, on a grid about the integrand's mode."""
        log_w, q = (a[..., None] for a in jnp.broadcast_arrays(log_w, q))
        power = self.shape + q + 1
        mode = 2 * power / (self.scale + jnp.sqrt(self.scale**2 + 4 * power * jnp.exp(-log_w)))
        grid, spread = jnp.linspace(-20.0, 6.0, 105), 1 / jnp.sqrt(power)
        rate = mode * jnp.exp(spread * grid)
        prior = self.shape * jnp.log(self.scale * rate) - self.scale * rate - gammaln(self.shape)
        terms = prior + laplace_log_density(log_w, rate, q)
        return logsumexp(terms + jnp.log(spread * (grid[1] - grid[0])), axis=-1)

    def rescale(self, scales: Scales, log_c: Array, q: Array) -> tuple[Scales, Array]:
        moved = Scales(scales.precision * jnp.exp(log_c), scales.auxiliary * jnp.exp(log_c / 2))
        return moved, self.shape * log_c / 2 - self.scale * scales.auxiliary * jnp.expm1(log_c / 2)
