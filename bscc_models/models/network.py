"""The hierarchy behind adaptive convex clustering of GLMs."""

from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from bscc_models.models.scales import sample_precision
from samplers.network.problem import NetworkProblem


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

    eta = problem.offset + jnp.sum(problem.design * coef[problem.nodes], axis=1)
    observe_rows(problem.family, eta, problem.y, problem.row_weights, problem.noise)


def observe_rows(family: str, eta: Array, y: Any, weights: Any, noise: tuple[Any, Any]) -> None:
    """Sample ``y`` from the family at η, and first a Gaussian's ``sigma2`` from its prior."""
    law: dist.Distribution
    if family == "gaussian":
        law = dist.Normal(eta, jnp.sqrt(numpyro.sample("sigma2", dist.InverseGamma(*noise))))
    else:
        law = dist.Bernoulli(logits=eta) if family == "logistic" else dist.Poisson(jnp.exp(eta))
    scale = 1.0 if weights is None else jnp.maximum(weights, 1e-300)  # NumPyro refuses 0
    with numpyro.plate("row", len(eta)), numpyro.handlers.scale(scale=scale):
        numpyro.sample("y", law, obs=y)
