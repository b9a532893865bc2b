"""Proposals to split a segment at an edge of the forest, or to merge two across a cut."""

import jax.numpy as jnp
from jax import Array

from samplers.forest.clusters import (
    branch_sums,
    descendants,
    edge_kinds,
    log_cut_odds,
    select,
    tally,
)
from samplers.network.forest.conditional import Gram
from samplers.network.forest.problem import Coefficients, Scales, SegmentProblem, Segments

_GREED = 3  # a power, not an exponential, so that no edge is too unlikely for its merge to pass


def cut_chances(
    segments: Segments, coef: Coefficients, scales: Scales, gram: Gram, problem: SegmentProblem
) -> Array:
    """Return the chance that a split picks the edge above each node; all 0 if none may be cut.

    It grows with the score statistic for giving the edge's branch coefficients of its own.
    """
    labels, v = segments.labels, problem.n_varying
    fitted = jnp.sum(gram.node_squares * problem.node_coef(coef, labels)[:, None], axis=2)
    information = gram.node_squares.diagonal(axis1=1, axis2=2)
    features = jnp.column_stack([problem.sizes, gram.node_force - fitted, information])
    whole = tally(jnp.zeros((problem.max_segments, 1 + 2 * v)), labels, features)[labels]
    branch = branch_sums(features, labels, segments.parent, segments.order)
    share = branch[:, 1 + v :] / (whole[:, 1 + v :] + 1e-300)
    score = (branch[:, 1 : 1 + v] - share * whole[:, 1 : 1 + v]) / scales.sigma2
    precision = branch[:, 1 + v :] * jnp.maximum(1 - share, 0) / scales.sigma2
    gain = jnp.sum(score**2 / (precision + 1 / scales.jump_variance), axis=1) / 2
    roomy = jnp.minimum(branch[:, 0], whole[:, 0] - branch[:, 0]) >= problem.prior.min_size
    weights = jnp.where(edge_kinds(labels, segments.parent)[1] & roomy, (1 + gain) ** _GREED, 0.0)
    return weights / jnp.maximum(weights.sum(), 1.0)


def split(
    lot: Array, segments: Segments, chances: Array, problem: SegmentProblem
) -> tuple[Segments, Array]:
    """Cut an edge; also return the log of the ratios of the priors and of the proposals."""
    labels, count, parent, order = segments
    node = select(chances, lot)
    labels = jnp.where(descendants(parent, order, labels, node), count, labels)
    possible = (chances[node] > 0) & (count < problem.max_segments)
    log_ratio = jnp.where(possible, _log_odds(count, problem) - jnp.log(chances[node]), -jnp.inf)
    return Segments(labels, count + 1, parent, order), log_ratio


def merge(lot: Array, segments: Segments, problem: SegmentProblem) -> tuple[Segments, Array, Array]:
    """Mend a cut chosen blindly; also return the node below it, and the ratio as `split` does.

    The ratio lacks the chance that a split picks that node again.
    """
    labels, count, parent, order = segments
    node = select(edge_kinds(labels, parent)[0], lot)
    dropped, last = labels[node], count - 1
    labels = jnp.where(labels == dropped, labels[parent[node]], labels)
    labels = jnp.where(labels == last, dropped, labels)
    log_ratio = jnp.where(count > problem.graph.n_components, -_log_odds(last, problem), -jnp.inf)
    return Segments(labels, last, parent, order), node, log_ratio


def _log_odds(count: Array, problem: SegmentProblem) -> Array:
    """The prior odds of one cut more, times the chance that a merge picks it."""
    n_cuts = count + 1.0 - problem.graph.n_components
    return log_cut_odds(count, problem.graph, problem.prior.c) - jnp.log(n_cuts)
