"""The method "gibbs": the posterior of coefficients that are fused along the graph."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from bscc_models.errors import InputError
from bscc_models.models.network import network_glm
from bscc_models.posterior.idata import Arrays, pooled, to_datatree
from bscc_models.segments.fusion import SegmentSolver
from bscc_models.segments.observations import Observations
from bscc_models.segments.penalised import find_by_penalty, solver_settings
from bscc_models.segments.summary import Found, with_limits
from bscc_models.segments.tuning import HeldOut, tune
from bscc_models.validation import check_choice, check_memory
from samplers.gaussian.banded import Band
from samplers.network import NetworkGibbs, NetworkProblem, network_problem
from samplers.runner import run_chains
from samplers.scales import PRIORS, ScalePrior

BOUNDED_PRIORS = ("double_pareto", "laplace", "neg")
_FIRMEST = {"logistic": 1.0, "gaussian": 0.1, "poisson": 0.1}  # the ridges of all nodes together


def find_by_gibbs(
    data: Observations,
    family: str,
    asked: Mapping[str, Any],
    terms: list[str],
    chains: dict[str, Any],
) -> Found:
    """Take the segments from the penalised fit, and all else from the posterior."""
    solver = data.solver(np.arange(len(data.y)), solver_settings(asked, family))[0]
    check_prior(solver, asked["prior"], asked["formulation"])
    check_sampling_size(solver, chains)
    found = find_by_penalty(data, family, asked, chains["seed"])
    solver = discounted_solver(solver, data, found)
    problem = fused_problem(solver, data, found, asked, chains["seed"])
    return with_draws(found, solver, sample_network(solver, problem, data.y, terms, chains))


def discounted_solver(solver: SegmentSolver, data: Observations, found: Found) -> SegmentSolver:
    """Return the solver of all rows, with each row of a unit counted for what it is worth."""
    if data.groups is None:
        return solver
    weighted = data.discounted(found.details["group_correlation_"])
    return weighted.solver(np.arange(len(data.y)), solver.settings)[0]


def fused_problem(
    solver: SegmentSolver, tuned: Observations, found: Found, asked: Mapping[str, Any], seed: int
) -> NetworkProblem:
    """State the hierarchy. ``found`` is the penalised fit of the rows ``tuned``."""
    prior = asked["prior"]
    prior = "laplace" if prior == "double_pareto" and not asked["adaptive"] else prior
    problem = problem_of(solver, prior, asked["formulation"], firmer=asked["ridge"] == "auto")
    if problem.family != "gaussian" or len(tuned.y) == 1:
        return problem
    once = {**asked, "alpha": [found.details["alpha_"]]}
    held_out = found.held_out or tune(tuned, solver.settings, once, seed).held_out
    assert held_out is not None
    return replace(problem, noise=_noise_prior(tuned, solver, held_out))


def with_draws(found: Found, solver: SegmentSolver, idata: xr.DataTree) -> Found:
    """Put the posterior's coefficients in place of the penalised ones."""
    draws, labels = pooled(idata, "coef"), found.labels[nodes := solver.loss.nodes]
    averaging = sparse.csr_array((1 / np.bincount(labels)[labels], (labels, nodes)))
    limits = with_limits(np.array([averaging @ draw for draw in draws]))
    return found._replace(
        coef=draws.mean(axis=0), by_segment=found.by_segment | limits, idata=idata
    )


def _noise_prior(data: Observations, solver: SegmentSolver, held: HeldOut) -> tuple[float, float]:
    """Centre σ² on the held-out errors, as firmly as the nodes' own intercepts could sway it.

    Errors beyond 2.5 standard deviations, mostly of rows across a border, are left out.
    """
    squares = ((data.y[held.rows] - held.predicted) / solver.basis.unit) ** 2
    variance = np.median(squares) / 0.455
    for _ in range(10):  # 0.911 is the variance of a standard normal within ±2.5
        variance = squares[squares <= 6.25 * variance].mean() / 0.911
    shape = solver.graph.n_nodes / 2
    return shape, shape * max(variance, 0.01 * squares.mean(), 1e-8)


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
        "Raise thinning, use fewer graph features, or use method='svi' or 'iwls'.",
    )


def problem_of(
    solver: SegmentSolver, prior: str | ScalePrior, formulation: str, firmer: bool = True
) -> NetworkProblem:
    """State the solver's problem, in its whitened coordinates, for the sampler.

    Binary data hardly resist τ and all coefficients growing together. With ``firmer``, the ridge
    is worth a hundredth of each row, which does. In all it stays below the worth of a few rows,
    so that its pull on a segment fades as rows are added.
    """
    loss, graph = solver.loss, solver.graph
    total = min(0.01 * loss.row_curvature * len(loss.y), _FIRMEST[loss.family.name])
    is_weighted = bool(np.any(loss.weights != 1))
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
        ridge=total * loss.ridge / loss.ridge.sum() if firmer else loss.ridge,
        scale=loss.row_curvature**-0.5,
        offset=loss.offset,
        row_weights=loss.weights if is_weighted else None,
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
    result = run_chains(NetworkGibbs(network_glm), problem.padded(), keep=keep, **chains)
    draws = result.draws | {"coef": result.draws["coef"][:, :, : len(problem.ridge)]}
    return network_tree(solver, draws, result.stats, y, terms)


def network_tree(
    solver: SegmentSolver, draws: Arrays, stats: Arrays, y: np.ndarray, terms: list[str]
) -> xr.DataTree:
    """Return draws in the user's units."""
    draws = {**draws, "coef": solver.basis.restore(draws["coef"])}
    if "sigma2" in draws:
        draws["sigma2"] = draws["sigma2"] * solver.basis.unit**2
    return to_datatree(
        draws,
        sample_stats=stats or None,
        observed_data={"y": y},
        dims={"coef": ["node", "term"], "y": ["row"]},
        coords={"term": terms},
    )
