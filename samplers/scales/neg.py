"""The normal-exponential-gamma prior (Griffin and Brown, 2005)."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from samplers.random import gamma
from samplers.scales.base import ScalePrior, Scales
from samplers.scales.laplace import laplace_precision


@dataclass(frozen=True)
class NEG(ScalePrior):
    """1/w ~ Gamma((q + 1)/2, ψ) and ψ ~ Gamma(shape, scale²); the auxiliary variable is ψ.

    ``shape`` and ``scale`` are the paper's λ and γ.
    """

    shape: float | Array = 1.0
    scale: float | Array = 0.5
    name: ClassVar[str] = "neg"

    def sample(self, key: Array, q: Array) -> Scales:
        psi, unit = gamma(key, jnp.stack([self.shape + 0 * q, (q + 1) / 2]))
        return Scales(psi / self.scale**2 / unit, psi / self.scale**2)

    def update(self, key: Array, scales: Scales, s: Array, q: Array) -> Scales:
        """ψ | w ~ Gamma(shape + (q + 1)/2, scale² + 1/w), then w | ψ, s as for Laplace(√(2ψ))."""
        psi_key, precision_key = jax.random.split(key)
        psi = gamma(psi_key, self.shape + (q + 1) / 2) / (self.scale**2 + 1 / scales.precision)
        return Scales(laplace_precision(precision_key, jnp.sqrt(2 * psi), s), psi)

    def log_density(self, log_w: Array, q: Array) -> Array:
        """scale² w is beta-prime(shape, (q + 1)/2)."""
        other = (q + 1) / 2
        log_unit = log_w + 2 * jnp.log(self.scale)
        log_beta = gammaln(self.shape) + gammaln(other) - gammaln(self.shape + other)
        return self.shape * log_unit - (self.shape + other) * jax.nn.softplus(log_unit) - log_beta

    def rescale(self, scales: Scales, log_c: Array, q: Array) -> tuple[Scales, Array]:
        moved = Scales(scales.precision * jnp.exp(log_c), scales.auxiliary * jnp.exp(log_c))
        return moved, self.shape * log_c - self.scale**2 * scales.auxiliary * jnp.expm1(log_c)
