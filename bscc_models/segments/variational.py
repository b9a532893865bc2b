"""The method "svi": a Gaussian guide in place of the draws of "gibbs"."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bscc_models._arrays import group_means
from bscc_models.segments.fusion import SegmentSolver
from bscc_models.segments.observations import MANY_PLACES, Observations
from bscc_models.segments.penalised import find_by_penalty, solver_settings
from bscc_models.segments.sampling import (
    check_prior,
    fused_problem,
    with_draws,
)
from bscc_models.segments.summary import Found, draws_tree, in_users_units, largest_first
from bscc_models.validation import check_memory
from bscc_models.variational.approximation import MOST_STEPS, approximate
from bscc_models.variational.fields import Field
from bscc_models.variational.guide import Point
from samplers.network import NetworkProblem

TUNED_ROWS = 4000  # beyond twice so many places, the penalised fit is of a sample of this size


def find_by_svi(
    data: Observations,
    family: str,
    asked: Mapping[str, Any],
    terms: list[str],
    seed: int,
) -> Found:
    """Take the segments from the penalised fit, and all else from the guide."""
    solver, places = data.solver(np.arange(len(data.y)), solver_settings(asked, family))
    check_prior(solver, asked["prior"], asked["formulation"])
    n_nodes = solver.graph.n_nodes
    usual = 400 if n_nodes <= MANY_PLACES else 100
    n_draws = max((asked["num_samples"] or usual) // (asked["thinning"] or 1), 1)
    what = f"{n_draws:,} draws of {len(terms)} coefficients at {n_nodes:,} places"
    check_memory(32 * n_nodes * n_draws * len(terms), what, "Lower num_samples.")
    is_large = places is not None and n_nodes > 2 * TUNED_ROWS
    rows = _sample_of_rows(data, asked, seed) if is_large else np.arange(len(data.y))
    part = data.part(rows)
    found = find_by_penalty(part, family, asked, seed)
    if data.groups is not None:
        weighted = data.discounted(found.details["group_correlation_"])
        solver = weighted.solver(np.arange(len(data.y)), solver.settings)[0]
    problem = fused_problem(solver, part, found, asked, seed)
    start = Point(np.zeros(int(family == "gaussian")), [np.outer(problem.centre, np.ones(n_nodes))])
    graph = problem.edges, problem.weights, problem.exponents, problem.components
    with jax.enable_x64(True):
        fit = approximate(
            jax.tree_util.Partial(_misfit, jax.device_put(problem)),
            [Field(*graph, problem.prior, problem.scale, problem.learns_scale)],
            start,
            n_draws=n_draws,
            seed=seed,
            max_steps=min(asked["max_iter"], MOST_STEPS),
            progress_bar=asked["progress_bar"],
        )
    draws = {"coef": fit.draws.fields[0].swapaxes(1, 2)[None]}
    if family == "gaussian":
        draws["sigma2"] = np.exp(fit.draws.free.T)
    mean = fit.state.mean.fields[0]
    if len(rows) < len(data.y):
        found = _for_all_rows(found, data, rows, solver, mean)
    found = with_draws(
        found, solver, draws_tree(in_users_units(draws, solver.basis), {}, data.y, terms)
    )
    details = {"n_iter_": fit.n_steps, "_approximation": [fit.change, fit.spread_ratio]}
    return found._replace(details=found.details | details)


def _misfit(problem: NetworkProblem, point: Point) -> jax.Array:
    """The one free number, if there is any, is log σ²."""
    coef, (shape, scale) = point.fields[0].T, problem.noise
    ridge = problem.ridge @ jnp.sum((coef - problem.centre) ** 2, axis=1) / 2
    noise = jnp.sum(shape * point.free + scale * jnp.exp(-point.free))
    return (
        ridge + noise - problem.log_likelihood(problem.predictor(coef), jnp.exp(point.free.sum()))
    )


def _sample_of_rows(data: Observations, asked: Mapping[str, Any], seed: int) -> np.ndarray:
    """A penalty, a least size or folds that the user gave are meant for all the rows."""
    is_open = all(isinstance(asked[name], str) for name in ("alpha", "min_segment_size"))
    if not (is_open and isinstance(asked["cv"], int | np.integer)):
        return np.arange(len(data.y))
    rng = np.random.default_rng(seed)
    if data.groups is None:
        return np.sort(rng.choice(len(data.y), TUNED_ROWS, replace=False))
    turns = rng.permutation(data.groups.max() + 1)[data.groups]
    return np.sort(np.argsort(turns, kind="stable")[:TUNED_ROWS])


def _for_all_rows(
    found: Found, data: Observations, rows: np.ndarray, solver: SegmentSolver, mean: np.ndarray
) -> Found:
    """Give each place the segment nearest its mean, among those of the sample around it."""
    nodes, (places, own) = solver.loss.nodes, data.places(rows)
    centres = group_means(mean[:, nodes[rows]], found.labels[own])
    first = np.unique(nodes, return_index=True)[1]
    near = places.shares(data.positions[first], data.n_neighbors).indices
    offered = found.labels[near.reshape(len(first), -1)]
    gaps = np.sum((centres[:, offered] - mean[:, :, None]) ** 2, axis=0)
    chosen = offered[np.arange(len(first)), gaps.argmin(axis=1)]
    labels = largest_first(np.unique(chosen, return_inverse=True)[1], nodes)
    refit, errors = solver.refit(labels[nodes])
    assert found.held_out is not None
    return found._replace(
        labels=labels,
        by_segment={"": refit, "_refit": refit, "_refit_se": errors},
        held_out=found.held_out._replace(rows=rows[found.held_out.rows]),
        details=found.details | {"edge_penalties_": None},
    )
