"""Moves that redraw all coefficients at once, along with a cut or the background's scales.

With the coefficients integrated out, a jump and its smooth imitation can trade places.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from samplers.forest.loops import repeat, when
from samplers.network.forest.conditional import Gram, Law, joint_law, wave_root
from samplers.network.forest.cuts import cut_chances, merge, split
from samplers.network.forest.problem import (
    SMOOTHNESS,
    Coefficients,
    Scales,
    SegmentProblem,
    State,
)
from samplers.pytree import choose
from samplers.random import normal

_RESCALE, _SPLIT, _MERGE = range(3)


class _Scored(NamedTuple):
    state: State
    root: Array
    score: Array  # the evidence, times the error of the form


def move_jointly(
    key: Array,
    state: State,
    gram: Gram,
    root: Array,
    problem: SegmentProblem,
    attempts: int,
    rescales: Array,
    corrects: Array,
) -> State:
    """Redraw the coefficients, offer the background new scales, and try splits and merges.

    Each offer draws the coefficients from their law under the form. For counts, whose form is
    inexact, its error enters the Metropolis ratio, unless ``corrects`` is false.
    """

    def log_error(state: State) -> Array:
        if problem.response.family != "poisson":
            return jnp.zeros(())
        eta = problem.predictor(state.coef, state.segments.labels)
        return jnp.where(corrects, problem.response.log_error(gram.form, eta), 0.0)

    def attempt(index: Array, old: _Scored) -> _Scored:
        move_key, law_key, lot_key = jax.random.split(jax.random.fold_in(key, index), 3)
        side, threshold = jax.random.uniform(lot_key, (2,))
        move = jnp.where(index == 0, _RESCALE, jnp.where(side < 0.5, _SPLIT, _MERGE))
        offer, mended, log_ratio = _propose(move_key, move, old.state, gram, problem)

        def weigh(old: _Scored) -> _Scored:
            segments, _, scales = offer
            root = lax.cond(index == 0, lambda: wave_root(gram, scales, problem), lambda: old.root)
            law = joint_law(law_key, gram, root, segments, scales, problem)
            new = offer._replace(coef=jax.tree.map(jnp.add, law.mean, law.noise))
            score = law.evidence + log_error(new)
            margin = log_ratio + score - old.score - jnp.log(threshold)
            margin += lax.cond(
                (move == _MERGE) & (margin > 0),
                lambda: jnp.log(cut_chances(*new, gram, problem)[mended]),
                lambda: 0.0,
            )
            return choose(margin > 0, _Scored(new, root, score), old)

        return when((log_ratio > -jnp.inf) & (rescales | (index > 0)), weigh, old)

    key, law_key, slice_key = jax.random.split(key, 3)
    law = joint_law(law_key, gram, root, state.segments, state.scales, problem)
    coef = jax.tree.map(jnp.add, law.mean, law.noise)
    if problem.response.family == "poisson":
        coef = choose(corrects, _slice(slice_key, state, law, gram, problem), coef)
    state = state._replace(coef=coef)
    first = _Scored(state, root, law.evidence + log_error(state))
    return repeat(1 + attempts, attempt, first).state


def _propose(
    key: Array, move: Array, state: State, gram: Gram, problem: SegmentProblem
) -> tuple[State, Array, Array]:
    """Return the new partition or scales, the node of a merge, and their log ratio so far."""
    lot_key, step_key = jax.random.split(key)
    lot, nowhere = jax.random.uniform(lot_key), jnp.int32(0)

    def rescale() -> tuple[State, Array, Array]:
        old = state.scales
        factors = jnp.exp(jnp.array([3.0, 0.5]) * 0.05**lot * normal(step_key, (2,)))
        new = old._replace(
            amplitude=old.amplitude * factors[0], smoothness=old.smoothness * factors[1]
        )
        log_ratio = _log_prior(new, problem) - _log_prior(old, problem)
        return state._replace(scales=new), nowhere, log_ratio

    def cut() -> tuple[State, Array, Array]:
        chances = cut_chances(*state, gram, problem)
        segments, log_ratio = split(lot, state.segments, chances, problem)
        return state._replace(segments=segments), nowhere, log_ratio

    def mend() -> tuple[State, Array, Array]:
        segments, node, log_ratio = merge(lot, state.segments, problem)
        return state._replace(segments=segments), node, log_ratio

    return lax.switch(move, [rescale, cut, mend])


def _log_prior(scales: Scales, problem: SegmentProblem) -> Array:
    """The density of the logarithms of the background's amplitude and smoothness."""
    score = (jnp.log(scales.smoothness) - SMOOTHNESS[0]) / SMOOTHNESS[1]
    root = jnp.sqrt(scales.amplitude / problem.prior.background_scale)
    return jnp.log(root) - root - score**2 / 2


def _slice(key: Array, state: State, law: Law, gram: Gram, problem: SegmentProblem) -> Coefficients:
    """Elliptical slice sampling (Murray, Adams and MacKay, 2010) of the law times its error.

    It always moves, where fresh draws would stick in the long tail of a segment with few events.
    """
    ends = law.mean, state.coef, law.noise
    predictors = [problem.predictor(coef, state.segments.labels) for coef in ends]

    def turned(angle: Array, mean: Array, start: Array, noise: Array) -> Array:
        return start + (jnp.cos(angle) - 1) * (start - mean) + jnp.sin(angle) * noise

    key, lot_key = jax.random.split(key)
    height, place = jax.random.uniform(lot_key, (2,))
    floor = problem.response.log_error(gram.form, predictors[1]) + jnp.log(height)

    def is_outside(search: tuple[Array, ...]) -> Array:
        error = problem.response.log_error(gram.form, turned(search[1], *predictors))
        return ~(error >= floor) & (search[3] - search[2] > 1e-12)

    def shrink(search: tuple[Array, ...]) -> tuple[Array, ...]:
        tries, angle, low, high = search
        low, high = jnp.where(angle < 0, angle, low), jnp.where(angle < 0, high, angle)
        angle = low + (high - low) * jax.random.uniform(jax.random.fold_in(key, tries))
        return tries + 1, angle, low, high

    angle = 2 * jnp.pi * place
    first: tuple[Array, ...] = jnp.int32(0), angle, angle - 2 * jnp.pi, angle
    angle = lax.while_loop(is_outside, shrink, first)[1]
    return jax.tree.map(lambda *parts: turned(angle, *parts), *ends)
