"""The conditionals of outliers and lurches, given the noise in units of its region's own."""

from collections.abc import Sequence
from itertools import accumulate

import jax
import jax.numpy as jnp
from jax import Array, lax

from samplers.random import normal
from samplers.series.filter import System
from samplers.series.laws import (
    LURCH_PROBABILITIES,
    OUTLIER_VARIANCES,
    outlier_probabilities,
)


def draw_grade(key: Array, weights: Sequence[Array], shape: tuple[int, ...]) -> Array:
    """Draw indices into ``weights``, a list of arrays that need not sum to 1."""
    *passed, total = accumulate(weights)
    lot = jax.random.uniform(key, shape) * total
    return sum((each < lot for each in passed), jnp.zeros(shape, jnp.int8))


def _log_prior_over_posterior(prior: Array, weights: Sequence[Array], grade: Array) -> Array:
    chosen = jnp.select([grade == index for index in range(len(weights))], list(weights))
    return jnp.log(prior[grade] * sum(weights) / chosen)


def draw_outliers(
    key: Array, system: System, heads: Array, rate: Array, residual: Array, noise: Array
) -> tuple[Array, Array, Array]:
    """Redraw each node's grade and noise, given the noise at its neighbours.

    ``residual`` is the noise plus what an outlier adds. Even nodes go first, then odd ones. The
    third result is the log of the grades' prior probability over that with which they were drawn.
    """
    nodes, prior = jnp.arange(len(heads)), outlier_probabilities(rate)
    carry = jnp.where(heads | (nodes >= system.n_nodes), 0.0, system.carry[system.lurch])
    weight = 1 / jnp.where(heads, system.stationary, system.fresh[system.lurch])
    pull = jnp.roll(carry * weight, -1)
    variance = 1 / (weight + jnp.roll(carry, -1) * pull)

    def half(state: tuple[Array, Array], each: tuple[Array, Array]) -> tuple[tuple, Array]:
        grade_key, noise_key = jax.random.split(each[0])
        mean = variance * (carry * weight * jnp.roll(state[1], 1) + pull * jnp.roll(state[1], -1))
        error = jnp.where(system.seen, residual - mean, 0.0)
        widest = 1 / (variance + OUTLIER_VARIANCES[-1])
        weights = []
        for probability, extra in zip(prior, OUTLIER_VARIANCES, strict=True):
            precision = 1 / (variance + extra)
            density = jnp.sqrt(precision) * jnp.exp(error**2 * (widest - precision) / 2)
            weights.append(probability * jnp.where(system.seen, density, 1.0))
        grade = draw_grade(grade_key, weights, heads.shape)
        kept = system.seen * variance / (variance + jnp.asarray(OUTLIER_VARIANCES)[grade])
        drawn = (
            mean + kept * error + jnp.sqrt(variance * (1 - kept)) * normal(noise_key, kept.shape)
        )
        turn = nodes % 2 == each[1]
        cost = jnp.where(turn, _log_prior_over_posterior(prior, weights, grade), 0.0).sum()
        return (jnp.where(turn, grade, state[0]), jnp.where(turn, drawn, state[1])), cost

    (grades, noise), costs = lax.scan(
        half, (system.outlier, noise), (jax.random.split(key), jnp.arange(2))
    )
    return grades, noise, costs.sum()


def draw_lurches(
    key: Array, system: System, heads: Array, tail_prior: Array, noise: Array
) -> tuple[Array, Array, Array]:
    """Draw the index of the lurches' ratio with their grades summed out, and then those.

    The third result is as in `draw_outliers`.
    """
    lot_key, grade_key = jax.random.split(key)
    joined = ~heads & (jnp.arange(len(heads)) < system.n_nodes)
    errors = [(noise - carry * jnp.roll(noise, 1)) ** 2 for carry in system.carry]
    logits = jnp.stack(errors) / (-2 * system.fresh[:, None])
    densities = jnp.exp(logits - logits.max(axis=0)) / jnp.sqrt(system.fresh[:, None])
    densities = jnp.where(joined, jnp.maximum(densities, 1e-300), 1.0)
    table = jnp.asarray(LURCH_PROBABILITIES)
    mixtures = sum(share[:, None] * each for share, each in zip(table.T, densities, strict=True))
    tail = jax.random.categorical(lot_key, jnp.log(mixtures).sum(axis=1) + jnp.log(tail_prior))
    weights = list(table[tail][:, None] * densities)
    grade = draw_grade(grade_key, weights, heads.shape)
    costs = _log_prior_over_posterior(table[tail], weights, grade)
    return tail.astype(jnp.int32), grade, costs.sum() + jnp.log(tail_prior[tail])
