"""The Laplace (Bayesian group lasso) prior."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from samplers.random import gamma, inverse_gaussian
from samplers.scales.base import ScalePrior, Scales


@dataclass(frozen=True)
class Laplace(ScalePrior):
    """1/w ~ Gamma((q + 1)/2, rate² / 2), so the norm √s has the factor exp(-rate √s).

    ``rate`` is the paper's λ. There is no auxiliary variable; the state's stays at 1.
    """

    rate: float | Array = 1.0
    name: ClassVar[str] = "laplace"

    def sample(self, key: Array, q: Array) -> Scales:
        return self.start(self.rate**2 / (2 * gamma(key, (q + 1) / 2)))

    def update(self, key: Array, scales: Scales, s: Array, q: Array) -> Scales:
        """w | s ~ InverseGaussian(rate / √s, rate²)."""
        return self.start(laplace_precision(key, self.rate, s))

    def log_density(self, log_w: Array, q: Array) -> Array:
        return laplace_log_density(log_w, self.rate, q)

    def rescale(self, scales: Scales, log_c: Array, q: Array) -> tuple[Scales, Array]:
        log_w = jnp.log(scales.precision)
        ratio = self.log_density(log_w + log_c, q) - self.log_density(log_w, q)
        return self.start(scales.precision * jnp.exp(log_c)), ratio

    def sites(self, scales: Scales) -> dict[str, Array]:
        return {"precision": scales.precision}


def laplace_precision(key: Array, rate: float | Array, s: Array) -> Array:
    """Draw w given s when 1/w ~ Gamma((q + 1)/2, rate² / 2); q drops out."""
    return inverse_gaussian(key, rate / jnp.sqrt(s), rate**2)


def laplace_log_density(log_w: Array, rate: float | Array, q: Array) -> Array:
    """Return the density of log w when 1/w ~ Gamma((q + 1)/2, rate² / 2)."""
    log_unit = jnp.log(rate**2 / 2) - log_w
    return (q + 1) / 2 * log_unit - jnp.exp(log_unit) - gammaln((q + 1) / 2)
