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
    """The precision of one value under a shrinkage prior, its auxiliary variable summed out."""

    support = constraints.positive
    pytree_data_fields = ("prior",)

    def __init__(self, prior: ScalePrior) -> None:
        self.prior = prior
        super().__init__()

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.prior.sample(key, jnp.ones(sample_shape)).precision

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        log_value = jnp.log(value)
        return self.prior.log_density(log_value, jnp.ones_like(log_value)) - log_value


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
