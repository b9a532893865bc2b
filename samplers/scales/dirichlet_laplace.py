"""The Dirichlet–Laplace prior (Bhattacharya, Pati, Pillai and Dunson, 2015)."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import digamma, gammaln, logsumexp

from samplers.random import gamma, gig
from samplers.scales.base import ScalePrior, Scales
from samplers.scales.laplace import laplace_precision

_SMALLEST_NORM = 1e-60  # an exactly fused factor would make the GIG improper


@dataclass(frozen=True)
class DirichletLaplace(ScalePrior):
    """1/w = ψ T², with ψ ~ Gamma((q + 1)/2, 1/2) and T ~ Gamma(concentration, 1/2).

    The auxiliary variable T is the product τν of the paper's Dirichlet(α) shares τ and their
    Gamma(mα, 1/2) total ν: the m products are independent, with τ = T / ΣT and ν = ΣT.
    """

    concentration: float | Array = 0.5
    name: ClassVar[str] = "dirichlet_laplace"

    def sample(self, key: Array, q: Array) -> Scales:
        total, psi = 2 * gamma(key, jnp.stack([self.concentration + 0 * q, (q + 1) / 2]))
        return Scales(1 / (psi * total**2), total)

    def update(self, key: Array, scales: Scales, s: Array, q: Array) -> Scales:
        """T | s ~ GIG(concentration - q, 1, 2√s), then w | T, s as for Laplace(1/T).

        T, that is τ and ν together, is drawn with ψ integrated out, so ψ must come after it.
        """
        total_key, precision_key = jax.random.split(key)
        norm = jnp.maximum(jnp.sqrt(s), _SMALLEST_NORM)
        total = gig(total_key, self.concentration - q, 1.0, 2 * norm)
        return Scales(laplace_precision(precision_key, 1 / total, norm**2), total)

    def log_density(self, log_w: Array, q: Array) -> Array:
        """Integrate over log ψ by the trapezoid rule, on a grid that follows its spread."""
        log_w, shape = (a[..., None] for a in jnp.broadcast_arrays(log_w, (q + 1) / 2))
        spread = jnp.sqrt(1 / shape + 1 / shape**2)
        grid = jnp.linspace(-12.0, 7.0, 96)
        log_half_psi = digamma(shape) + spread * grid
        log_half_total = -(log_w + log_half_psi + 3 * jnp.log(2.0)) / 2
        terms = _log_gamma_density(log_half_psi, shape) + _log_gamma_density(
            log_half_total, self.concentration
        )
        return logsumexp(terms + jnp.log(spread * (grid[1] - grid[0]) / 2), axis=-1)

    def rescale(self, scales: Scales, log_c: Array, q: Array) -> tuple[Scales, Array]:
        moved = Scales(scales.precision * jnp.exp(log_c), scales.auxiliary * jnp.exp(-log_c / 2))
        return moved, -(self.concentration * log_c + scales.auxiliary * jnp.expm1(-log_c / 2)) / 2


def _log_gamma_density(log_x: Array, shape: float | Array) -> Array:
    """Return the density of log x when x ~ Gamma(shape, 1)."""
    return shape * log_x - jnp.exp(log_x) - gammaln(shape)
