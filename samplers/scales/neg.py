"""The normal-exponential-gamma prior (Griffin and Brown, 2005)."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from samplers.random import gamma, tapered_gamma
from samplers.scales.base import ScalePrior, Scales
from samplers.scales.laplace import laplace_precision
from samplers.scales.overrelaxation import overrelaxed_gamma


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
        """Draw ψ with w integrated out, then w | ψ, s as for Laplace(√(2ψ)).

        t = √ψ has the density ∝ t^(2 shape + q - 1) exp(-√(2s) t - scale² t²). The paper draws ψ
        given w, which mixes half as fast.
        """
        psi_key, precision_key = jax.random.split(key)
        root = tapered_gamma(psi_key, 2 * self.shape + q, jnp.sqrt(2 * s), self.scale**2)
        return Scales(laplace_precision(precision_key, jnp.sqrt(2.0) * root, s), root**2)

    def overrelax(self, key: Array, scales: Scales, s: Array, q: Array) -> Scales:
        """Over-relax u = ψ/w and then w, which are each gamma given the other.

        u | w ~ Gamma(shape + (q + 1)/2, 1 + scale² w), and
        w | u, s ~ Gamma(shape + q/2, s/2 + scale² u).
        """
        ratio_key, precision_key = jax.random.split(key)
        (w, psi), shape = scales, self.shape + q / 2
        u = overrelaxed_gamma(ratio_key, psi / w, shape + 1 / 2, 1 + self.scale**2 * w)
        w = overrelaxed_gamma(precision_key, w, shape, s / 2 + self.scale**2 * u)
        return Scales(w, u * w)

    def log_density(self, log_w: Array, q: Array) -> Array:
        """scale² w is beta-prime(shape, (q + 1)/2)."""
        other = (q + 1) / 2
        log_unit = log_w + 2 * jnp.log(self.scale)
        log_beta = gammaln(self.shape) + gammaln(other) - gammaln(self.shape + other)
        return self.shape * log_unit - (self.shape + other) * jax.nn.softplus(log_unit) - log_beta

    def rescale(self, scales: Scales, log_c: Array, q: Array) -> tuple[Scales, Array]:
        moved = Scales(scales.precision * jnp.exp(log_c), scales.auxiliary * jnp.exp(log_c))
        return moved, self.shape * log_c - self.scale**2 * scales.auxiliary * jnp.expm1(log_c)
