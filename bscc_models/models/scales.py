"""The shrinkage priors as NumPyro sample statements: the twins of ``samplers.scales``."""

from functools import singledispatch
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from bscc_models.models.sites import sample_array
from samplers.scales import NEG, DirichletLaplace, DoublePareto, Horseshoe, Laplace, ScalePrior


def sample_precision(name: str, prior: ScalePrior, q: Array) -> Array:
    """Sample one precision for each element of ``q``, the factors' numbers of dimensions.

    The sites are ``{name}_precision`` and, where the prior has one, ``{name}_auxiliary``.
    """
    return hierarchy(prior, name, jnp.asarray(q))


class Precision(dist.Distribution):
    """The precisions of factors of ``q`` dimensions, with the auxiliary variables summed out."""

    support = constraints.positive
    pytree_data_fields = ("prior", "q")

    def __init__(self, prior: ScalePrior, q: Any = 1.0) -> None:
        self.prior, self.q = prior, jnp.asarray(q, float)
        super().__init__(self.q.shape)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.prior.sample(key, jnp.broadcast_to(self.q, self.shape(sample_shape))).precision

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        log_value, q = jnp.broadcast_arrays(jnp.log(value), self.q)
        return self.prior.log_density(log_value, q) - log_value


@singledispatch
def hierarchy(prior: ScalePrior, name: str, q: Array) -> Array:
    """Sample the sites of one prior. A new prior adds its own with ``@hierarchy.register``."""
    raise TypeError(
        f"{type(prior).__name__} has no NumPyro twin. Register one with @hierarchy.register."
    )


@hierarchy.register
def _laplace(prior: Laplace, name: str, q: Array) -> Array:
    return sample_array(f"{name}_precision", dist.InverseGamma((q + 1) / 2, prior.rate**2 / 2))


@hierarchy.register
def _neg(prior: NEG, name: str, q: Array) -> Array:
    psi = sample_array(
        f"{name}_auxiliary", dist.Gamma(jnp.full(q.shape, prior.shape), prior.scale**2)
    )
    return sample_array(f"{name}_precision", dist.InverseGamma((q + 1) / 2, psi))


@hierarchy.register
def _horseshoe(prior: Horseshoe, name: str, q: Array) -> Array:
    xi = sample_array(f"{name}_auxiliary", dist.Gamma(jnp.full(q.shape, 0.5), 1.0))
    return sample_array(f"{name}_precision", dist.Gamma(0.5, prior.scale**2 * xi))


@hierarchy.register
def _dirichlet_laplace(prior: DirichletLaplace, name: str, q: Array) -> Array:
    total = sample_array(
        f"{name}_auxiliary", dist.Gamma(jnp.full(q.shape, prior.concentration), 0.5)
    )
    return sample_array(f"{name}_precision", dist.InverseGamma((q + 1) / 2, 1 / (2 * total**2)))


@hierarchy.register
def _double_pareto(prior: DoublePareto, name: str, q: Array) -> Array:
    rate = sample_array(
        f"{name}_auxiliary", dist.Gamma(jnp.full(q.shape, prior.shape), prior.scale)
    )
    return sample_array(f"{name}_precision", dist.InverseGamma((q + 1) / 2, rate**2 / 2))
