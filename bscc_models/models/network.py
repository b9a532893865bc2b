"""The hierarchy behind adaptive convex clustering of GLMs."""

from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from bscc_models.models import problems
from bscc_models.models.arguments import as_floats, as_matrix, rows_on_graph
from bscc_models.models.calls import also_takes
from bscc_models.models.fused_prior import network_prior, simulate_fused
from bscc_models.models.laws import FusedFactors, GraphNormal, poisson
from bscc_models.models.scales import sample_precision
from bscc_models.models.sites import derived, is_predicting, observe, plate, sample_array
from bscc_models.validation import check_choice
from samplers.network.problem import NOISE_SCALE, NOISE_SHAPE, NetworkProblem
from samplers.network.response import FAMILIES
from samplers.scales import ScalePrior, scale_prior


@also_takes(NetworkProblem, problems.unpack_network, problems.pack_network)
def network_glm(
    design: Any,
    graph: Any,
    y: Any = None,
    *,
    family: str = "logistic",
    nodes: Any = None,
    offset: Any = 0.0,
    weights: Any = None,
    prior: str | ScalePrior = "double_pareto",
    formulation: str = "calibrated",
    exponents: Any = None,
    scale: Any = 1.0,
    centre: Any = 0.0,
    ridge: Any = 1e-4,
    noise: Any = (NOISE_SHAPE, NOISE_SCALE),
) -> None:
    """A GLM with coefficients β for each node, drawn together along the edges of a graph.

    Edge e contributes the factor (w_e/τ²)^(q_e/2) exp(−w_e‖weight_e (β_i − β_j)‖² / 2τ²), where
    w_e follows ``prior``. A faint normal prior on each node makes the whole proper.
    `samplers.NetworkGibbs` samples it. It may also be called as ``network_glm(problem)``.

    Parameters
    ----------
    design : (rows, d)
        With a column of ones, if the model is to have intercepts.
    graph : anything that a ``graph=`` takes
    y : (rows,), optional
        NaN where missing. Without it the model simulates.
    family : {"logistic", "gaussian", "poisson"}
    nodes, offset, weights : (rows,), optional
        Each row's node (by default its own), what is added to its η, and how often it counts.
    formulation : {"calibrated", "paper", "normalized"}
        "calibrated" gives an edge q = d times its leverage, and τ ~ HalfCauchy(``scale``).
        "paper" has q = d and τ = ``scale``. ``Predictive`` draws their priors by a Gibbs chain.
        "normalized" is ancestral: "calibrated" with the Gaussian's true normaliser in place of
        the powers of w, which is the same on a tree as the ridge fades. It has no Gibbs sampler.
    exponents : (m,), optional
        In place of the formulation's q.
    centre, ridge : scalars, or (d,) and (n_nodes,)
        The mean and the precision of each node's faint prior.
    noise : (shape, scale) or float
        The inverse gamma prior of a Gaussian's σ², or its known value.
    """
    check_choice("formulation", formulation, ("calibrated", "paper", "normalized"))
    edges, nodes = rows_on_graph(graph, design, nodes)
    design = as_matrix("design", design)
    (pairs, edge_weights, n_nodes), d = edges, design.shape[1]
    q = problems.edge_exponents(edges, d, formulation) if exponents is None else exponents
    q, ridge = jnp.full(len(pairs), q, float), jnp.full(n_nodes, ridge, float)
    prior, centre = scale_prior(prior), jnp.full(d, centre, float)
    learns_scale = formulation != "paper"

    if is_predicting() and formulation != "normalized":
        given = edges, prior, q, scale, learns_scale, ridge, centre
        twin = "formulation='normalized'"
        coef = simulate_fused("coef", lambda key: network_prior(key, *given), twin)
    else:
        with plate("edge", len(pairs)):
            precision = sample_precision("edge", prior, q)
        precision /= (sample_array("tau", dist.HalfCauchy(scale)) if learns_scale else scale) ** 2
        strength = edge_weights**2 * precision
        if formulation == "normalized":
            with numpyro.plate("term", d):
                fields = GraphNormal(n_nodes, pairs, strength, ridge, centre[:, None])
                columns = sample_array("columns", fields)
            coef = derived("coef", columns.T)
        else:
            log_scale = q @ jnp.log(precision) + d * jnp.log(ridge / (2 * jnp.pi)).sum()
            law = FusedFactors((n_nodes, d), pairs, strength, ridge[:, None], centre, log_scale)
            coef = sample_array("coef", law)

    eta = as_floats(offset) + jnp.sum(design * coef[nodes], axis=1)
    observe_rows(family, eta, y, weights, noise)


def observe_rows(family: str, eta: Array, y: Any, weights: Any, noise: Any) -> None:
    """Sample ``y`` from the family at η, and first a Gaussian's ``sigma2`` from its prior."""
    law: dist.Distribution
    if check_choice("family", family, FAMILIES) == "gaussian":
        if isinstance(noise, tuple | list):
            noise = sample_array("sigma2", dist.InverseGamma(*noise))
        law = dist.Normal(eta, jnp.sqrt(noise))
    else:
        law = dist.Bernoulli(logits=eta) if family == "logistic" else poisson(eta)
    least = jnp.finfo(eta.dtype).tiny  # NumPyro refuses a scale of 0
    scale = 1.0 if weights is None else jnp.maximum(as_floats(weights), least)
    with numpyro.plate("row", len(eta)), numpyro.handlers.scale(scale=scale):
        observe("y", law, y)
