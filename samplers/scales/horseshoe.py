"""The horseshoe prior (Carvalho, Polson and Scott, 2010)."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from samplers.random import gamma
from samplers.random.rejection import open_uniform
from samplers.scales.base import ScalePrior, Scales
from samplers.scales.overrelaxation import overrelaxed_gamma


@dataclass(frozen=True)
class Horseshoe(ScalePrior):
    """1/√w ~ HalfCauchy(scale), as w ~ Gamma(1/2, scale² ξ) and ξ ~ Gamma(1/2, 1).

    ``scale`` is the paper's ν, and the auxiliary variable ξ is its 1/ψ.
    """

    scale: float | Array = 1.0
    name: ClassVar[str] = "horseshoe"

    def sample(self, key: Array, q: Array) -> Scales:
        xi, unit = jax.random.normal(key, (2, *jnp.shape(q))) ** 2 / 2
        return Scales(unit / (self.scale**2 * xi), xi)

    def update(self, key: Array, scales: Scales, s: Array, q: Array) -> Scales:
        """ξ | w ~ Exp(1 + scale² w), then w | ξ, s ~ Gamma((q + 1)/2, s/2 + scale² ξ)."""
        xi_key, precision_key = jax.random.split(key)
        xi = -jnp.log(open_uniform(xi_key, s.shape)) / (1 + self.scale**2 * scales.precision)
        return Scales(gamma(precision_key, (q + 1) / 2) / (s / 2 + self.scale**2 * xi), xi)

    def overrelax(self, key: Array, scales: Scales, s: Array, q: Array) -> Scales:
        """Over-relax both conditionals of ``update``."""
        xi_key, precision_key = jax.random.split(key)
        w, xi = scales
        xi = overrelaxed_gamma(xi_key, xi, 1.0, 1 + self.scale**2 * w)
        rate = s / 2 + self.scale**2 * xi
        return Scales(overrelaxed_gamma(precision_key, w, (q + 1) / 2, rate), xi)

    def log_density(self, log_w: Array, q: Array) -> Array:
        log_unit = log_w + 2 * jnp.log(self.scale)
        return log_unit / 2 - jax.nn.softplus(log_unit) - jnp.log(jnp.pi)

    def rescale(self, scales: Scales, log_c: Array, q: Array) -> tuple[Scales, Array]:
        """ξ keeps its place in its conditional, so the ratio is that of w's marginal."""
        unit = self.scale**2 * scales.precision
        shrink = (1 + unit) / (1 + unit * jnp.exp(log_c))
        moved = Scales(scales.precision * jnp.exp(log_c), scales.auxiliary * shrink)
        return moved, log_c / 2 + jnp.log(shrink)
