"""The hierarchy behind adaptive convex clustering of GLMs."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from bscc_models.models.scales import sample_precision
from samplers.network.problem import NOISE_SCALE, NOISE_SHAPE, NetworkProblem


def network_glm(problem: NetworkProblem) -> None:
    """A GLM with coefficients β for each node, drawn together along the edges of a graph.

    Edge e contributes the factor (w_e/τ²)^(q_e/2) exp(−w_e‖weight_e (β_i − β_j)‖² / 2τ²), where
    w_e follows ``problem.prior``. A faint normal prior on each node makes the whole proper. The
    factor is not a draw, so ``Predictive`` simulates ``y`` from given draws but not the prior.

    Sites: ``coef`` (n_nodes, d), ``edge_precision``, ``edge_auxiliary``, ``tau`` (if it is
    learned), ``sigma2`` (Gaussian family) and ``y``.
    """
    precision = sample_precision("edge", problem.prior, problem.exponents)
    tau = problem.scale
    if problem.learns_scale:
        tau = numpyro.sample("tau", dist.HalfCauchy(problem.scale))
    spread = problem.ridge[:, None] ** -0.5
    coef = jnp.asarray(numpyro.sample("coef", dist.Normal(problem.centre, spread).to_event(2)))
    first, second = coef[problem.edges.T]
    squares = problem.weights**2 * jnp.sum((first - second) ** 2, axis=1)
    precision = precision / tau**2
    numpyro.factor(
        "fusion", jnp.sum(problem.exponents * jnp.log(precision) - precision * squares) / 2
    )

    eta = jnp.sum(problem.design * coef[problem.nodes], axis=1)
    law: dist.Distribution
    if problem.family == "gaussian":
        sigma2 = numpyro.sample("sigma2", dist.InverseGamma(NOISE_SHAPE, NOISE_SCALE))
        law = dist.Normal(eta, jnp.sqrt(sigma2))
    else:
        law = (
            dist.Bernoulli(logits=eta)
            if problem.family == "logistic"
            else dist.Poisson(jnp.exp(eta))
        )
    with numpyro.plate("row", len(eta)):
        numpyro.sample("y", law, obs=problem.y)
