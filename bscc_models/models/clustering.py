"""Bayesian sparse convex clustering (Shimamura and Kawano) under any of the shrinkage priors.

Both models take a ``ClusteringProblem``, which ``bscc_models.clustering_problem`` builds.
"""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from bscc_models.models.scales import sample_precision
from samplers.clustering import ClusteringProblem


def convex_clustering(problem: ClusteringProblem) -> None:
    """The hierarchy that ``samplers.ConvexClusteringGibbs`` samples.

    The sites are ``sigma2``, ``edge_precision``, ``feature_precision``, each prior's
    ``*_auxiliary``, ``centers`` and the observed ``X``. The density of the centres is not
    normalised given the precisions, so there is no ancestral draw from the prior.
    """
    sigma2, edge, feature = _scales(problem)
    centers = numpyro.sample("centers", _FusedCenters(problem, sigma2, edge, feature))
    _observe(problem, jnp.asarray(centers), sigma2)


def normalized_convex_clustering(problem: ClusteringProblem, observe: bool = True) -> None:
    """The hierarchy with the Gaussian's true normaliser in place of fixed exponents.

    It has no Gibbs sampler, but it is proper and ancestral: use it with ``Predictive``
    (``observe=False``), or with NUTS to see what the calibrated formulation's tangent costs.
    """
    if problem.features is None:
        raise ValueError("Without a prior on the columns this model is flat; give a feature_prior.")
    sigma2, edge, feature = _scales(problem)
    first, second = problem.layout.edges.T
    identity = jnp.eye(len(problem.X))
    incidence = identity[first] - identity[second]
    laplacian = incidence.T @ ((problem.edges.weight**2 * edge)[:, None] * incidence)
    precision = laplacian + (problem.features.weight**2 * feature)[:, None, None] * identity
    law = dist.MultivariateNormal(jnp.zeros(len(identity)), precision_matrix=precision / sigma2)
    columns = jnp.asarray(numpyro.sample("columns", law))
    _observe(problem, jnp.asarray(numpyro.deterministic("centers", columns.T)), sigma2, observe)


def _scales(problem: ClusteringProblem) -> tuple[Array, Array, Any]:
    noise = dist.InverseGamma(problem.noise_freedom / 2, problem.noise_squares / 2)
    sigma2 = jnp.asarray(numpyro.sample("sigma2", noise))
    edge = sample_precision("edge", problem.edges.prior, problem.edges.exponent)
    if problem.features is None:
        return sigma2, edge, None
    features = problem.features
    return sigma2, edge, sample_precision("feature", features.prior, features.exponent)


def _observe(
    problem: ClusteringProblem, centers: Array, sigma2: Array, observe: bool = True
) -> None:
    law: dist.Distribution = dist.Normal(centers, jnp.sqrt(sigma2))
    if problem.observed is not None:
        law = law.mask(problem.observed)
    numpyro.sample("X", law.to_event(1), obs=problem.X if observe else None)


class _FusedCenters(dist.Distribution):
    """The product of the edges' and columns' Gaussian factors.

    ``numpyro.factor`` would do the same, but ArviZ would count it as an observation.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.independent(constraints.real, 2)
    pytree_data_fields = ("problem", "sigma2", "edge", "feature")

    def __init__(self, problem: ClusteringProblem, sigma2: Array, edge: Array, feature: Any):
        self.problem, self.sigma2, self.edge, self.feature = problem, sigma2, edge, feature
        super().__init__(event_shape=problem.X.shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        total = jnp.zeros(())
        for factors, precision, squares in (
            (self.problem.edges, self.edge, self.problem.edge_squares(value)),
            (self.problem.features, self.feature, (value**2).sum(axis=0)),
        ):
            if factors is not None:
                scaled = precision / self.sigma2
                total += factors.exponent @ jnp.log(scaled) - scaled @ (factors.weight**2 * squares)
        return total / 2
