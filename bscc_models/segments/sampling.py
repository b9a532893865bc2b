"""The posterior of a network GLM: from a prepared problem to draws in the user's units."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import stats
from scipy.special import log_expit

from bscc_models.errors import InputError
from bscc_models.models.network import network_glm
from bscc_models.posterior.idata import to_datatree
from bscc_models.segments.fusion import SegmentSolver
from bscc_models.validation import check_choice, check_memory
from samplers.gaussian.banded import Band
from samplers.network import NetworkGibbs, NetworkProblem, network_problem
from samplers.runner import run_chains
from samplers.scales import PRIORS, ScalePrior

BOUNDED_PRIORS = ("double_pareto", "laplace", "neg")


def check_prior(solver: SegmentSolver, prior: str | ScalePrior, formulation: str) -> None:
    """Refuse a prior that is unknown, or that may be improper on the solver's graph."""
    name = prior.name if isinstance(prior, ScalePrior) else check_choice("prior", prior, PRIORS)
    check_choice("formulation", formulation, ["calibrated", "paper"])
    has_cycles = solver.graph.n_edges + solver.graph.components().max() >= solver.graph.n_nodes
    if formulation == "paper" and has_cycles and name not in BOUNDED_PRIORS:
        raise InputError(
            f"The {name} prior has a pole on every edge, and on a graph with cycles "
            "formulation='paper' can make the posterior improper. Use 'calibrated'."
        )


def check_sampling_size(solver: SegmentSolver, chains: dict[str, Any]) -> None:
    """Refuse a posterior that would not fit in memory."""
    graph, terms = solver.graph, solver.basis.jacobian().shape[1]
    draws = chains["num_chains"] * (chains["num_samples"] // chains["thinning"])
    band = 64 * chains["num_chains"] * Band.of(graph.edges, graph.n_nodes).width
    check_memory(
        graph.n_nodes * (32 * draws * terms + band),
        f"Sampling {draws:,} draws of {terms} coefficients at {graph.n_nodes:,} places",
        "Raise thinning, use fewer graph features, or use method='iwls'.",
    )


def problem_of(
    solver: SegmentSolver, prior: str | ScalePrior, formulation: str, firmer: bool = True
) -> NetworkProblem:
    """State the solver's problem, in its whitened coordinates, for the sampler.

    Binary data hardly resist τ and all coefficients growing together. With ``firmer``, the ridge
    is worth at least a hundredth of each row, which does. A row counts as one event at most: large
    counts need no help, and a ridge on their scale would swamp the rows with few.
    """
    loss, graph = solver.loss, solver.graph
    least = firmer * 0.01 * min(loss.row_curvature, 1.0) * np.maximum(loss.counts, 1)
    return network_problem(
        loss.design.T,
        loss.y,
        graph.edges,
        family=loss.family.name,
        prior=prior,
        formulation=formulation,
        nodes=loss.nodes,
        weights=graph.weights / (graph.weights.mean() if graph.n_edges else 1.0),
        centre=loss.centre[:, 0],
        ridge=np.maximum(loss.ridge, least),
        scale=loss.row_curvature**-0.5,
    )


def sample_network(
    solver: SegmentSolver,
    problem: NetworkProblem,
    y: np.ndarray,
    terms: list[str],
    chains: dict[str, Any],
) -> xr.DataTree:
    """Run the chains. ``coef`` is (chain, draw, node, term), the intercept first."""
    keep = ["coef"] + ["tau"] * problem.learns_scale + ["sigma2"] * (problem.family == "gaussian")
    result = run_chains(NetworkGibbs(network_glm), problem, keep=keep, **chains)
    draws = {**result.draws, "coef": solver.basis.restore(result.draws["coef"])}
    if "sigma2" in draws:
        draws["sigma2"] = draws["sigma2"] * solver.basis.unit**2
    return to_datatree(
        draws,
        sample_stats=result.stats,
        observed_data={"y": y},
        dims={"coef": ["node", "term"], "y": ["row"]},
        coords={"term": terms},
    )


def row_predictors(idata: xr.DataTree, nodes: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    """Return η for the fitted rows, of shape (chain, draw, row)."""
    coef = idata["posterior"]["coef"].to_numpy()
    eta = coef[:, :, nodes, 0]
    for term, column in enumerate(covariates.T, start=1):
        eta += coef[:, :, nodes, term] * column
    return eta


def pointwise_log_likelihood(idata: xr.DataTree, family: str, eta: np.ndarray) -> np.ndarray:
    """Return each row's log-likelihood at each draw."""
    y, posterior = idata["observed_data"]["y"].to_numpy(), idata["posterior"]
    if family == "logistic":
        values = log_expit((2 * y - 1) * eta)
    elif family == "poisson":
        values = stats.poisson.logpmf(y, np.exp(eta))
    else:
        values = stats.norm.logpdf(y, eta, np.sqrt(posterior["sigma2"].to_numpy())[..., None])
    return values
