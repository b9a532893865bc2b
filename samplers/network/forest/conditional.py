"""The joint normal law of all coefficients given a partition, under the rows' Gaussian form.

Each coefficient is measured in its prior standard deviation, so the precision is I + DGD.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from samplers.network.forest.problem import (
    Coefficients,
    Scales,
    SegmentProblem,
    Segments,
    wave_scales,
)
from samplers.network.response import Form
from samplers.random import normal

_ROOMS = (4, 10)  # numbers of segments that get smaller matrices than the most allowed


class Gram(NamedTuple):
    """The sums of a form at σ² = 1 that no partition changes; v columns vary, of d."""

    form: Form
    node_squares: Array  # (n_nodes, v, d), Σ ωxxᵀ
    node_force: Array  # (n_nodes, v), Σ κx
    squares: Array  # (d, d)
    force: Array  # (d,)
    wave_squares: Array  # (m, m)
    wave_cross: Array  # (m, d)
    wave_force: Array  # (m,)

    @classmethod
    def of(cls, form: Form, problem: SegmentProblem) -> "Gram":
        """Add up a form over each node's rows, and over all."""
        design, waves, v = problem.design, problem.waves, problem.n_varying
        weighted = form.omega[:, None] * design
        squares = problem.node_sums(weighted[:, :v, None] * design[:, None])
        force = problem.node_sums(form.kappa[:, None] * design[:, :v])
        return cls(
            form,
            squares,
            force,
            weighted.T @ design,
            form.kappa @ design,
            waves.T @ (squares[:, 0, :1] * waves),
            waves.T @ squares[:, 0],
            force[:, 0] @ waves,
        )


class Law(NamedTuple):
    """The log marginal likelihood, up to a constant, the mean, and one draw less the mean."""

    evidence: Array
    mean: Coefficients
    noise: Coefficients


def wave_root(gram: Gram, scales: Scales, problem: SegmentProblem) -> Array:
    """Return the Cholesky factor of the waves' block, which is the same for every partition."""
    spread = wave_scales(problem.spectrum, scales.amplitude, scales.smoothness)
    return _root(spread[:, None] * gram.wave_squares * spread / scales.sigma2)


def joint_law(
    key: Array, gram: Gram, root: Array, segments: Segments, scales: Scales, problem: SegmentProblem
) -> Law:
    """Return the coefficients' law. The jumps of labels that are not in use follow their prior."""
    most, (m, d) = problem.max_segments, gram.wave_cross.shape
    rooms = [room for room in _ROOMS if room < most]
    shocks = normal(key, (m + d + most * problem.n_varying,))
    branches = [partial(_law_within, room) for room in (*rooms, most)]
    which = jnp.sum(segments.count > jnp.array(rooms, int))
    return lax.switch(which, branches, shocks, gram, root, segments.labels, scales, problem)


def _law_within(
    room: int,
    shocks: Array,
    gram: Gram,
    root: Array,
    labels: Array,
    scales: Scales,
    problem: SegmentProblem,
) -> Law:
    """Eliminate the waves, and then the common coefficients with the first ``room`` jumps."""
    (m, d), v = gram.wave_cross.shape, problem.n_varying
    own = jax.ops.segment_sum(gram.node_squares, labels, room)
    within = (jnp.eye(room)[:, None, :, None] * own[:, :, None, :v]).reshape(room * v, -1)
    across = own.reshape(room * v, d)
    squares = jnp.block([[gram.squares, across.T], [across, within]])
    force = jnp.append(gram.force, jax.ops.segment_sum(gram.node_force, labels, room))
    columns = jax.nn.one_hot(labels, room, axis=0)[:, None] * gram.node_squares[:, :, 0].T
    by_segment = (columns.reshape(-1, len(labels)) @ problem.waves).T
    cross = jnp.column_stack([gram.wave_cross, by_segment, gram.wave_force])

    jumps = jnp.tile(jnp.sqrt(scales.jump_variance), problem.max_segments)
    every = jnp.append(jnp.full(d, problem.prior.common_scale), jumps)
    spread = every[: len(force)]
    waves = wave_scales(problem.spectrum, scales.amplitude, scales.smoothness)
    cross = waves[:, None] * cross * jnp.append(spread, 1.0) / scales.sigma2
    cross = solve_triangular(root, cross, lower=True)
    cross, wave_score = cross[:, :-1], cross[:, -1]
    rest = _root(spread[:, None] * squares * spread / scales.sigma2 - cross.T @ cross)
    force = spread * force / scales.sigma2 - wave_score @ cross
    score = solve_triangular(rest, force, lower=True)
    evidence = (wave_score @ wave_score + score @ score) / 2
    evidence -= jnp.log(root.diagonal()).sum() + jnp.log(rest.diagonal()).sum()

    wave_shock, shock, unused = jnp.split(shocks, [m, m + len(force)])
    pair = solve_triangular(rest, jnp.column_stack([score, shock]), lower=True, trans=1)
    wave_pair = jnp.column_stack([wave_score, wave_shock]) - cross @ pair
    wave_pair = waves * solve_triangular(root, wave_pair, lower=True, trans=1).T
    pair = every * jnp.hstack([pair.T, jnp.stack([jnp.zeros_like(unused), unused])])
    mean, noise = (
        Coefficients(pair[k, :d], pair[k, d:].reshape(-1, v), wave_pair[k]) for k in (0, 1)
    )
    return Law(evidence, mean, noise)


def _root(squares: Array) -> Array:
    return lax.linalg.cholesky(jnp.eye(len(squares)) + squares, symmetrize_input=False)
