"""Updates of the design's coefficients and of the values' spread, given the partition."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from samplers.forest.loops import repeat
from samplers.random import gamma, normal
from samplers.signals.state import Field, SignalPosition, SignalProblem


def update_coefficients(
    key: Array, position: SignalPosition, problem: SignalProblem, field: Field
) -> SignalPosition:
    """Draw the coefficients given the values, and then given each region's average mean.

    The second draw takes from the values what it adds to the coefficients, which frees the
    baseline, and any covariate that varies mostly between regions.
    """
    prior, columns, partition = problem.prior, problem.data.columns, position.partition
    weights = field.pull[:, None] ** 2
    sums = partition.tallied(jnp.hstack([weights, weights * columns])).totals
    averages = sums[:, 1:] / jnp.where(sums[:, :1] > 0, sums[:, :1], 1.0)
    tightness, loose = position.precision / prior.tau0**2, prior.coef_deviations**-2
    shocks = normal(key, (2, *position.coef.T.shape, 1))

    def draw(index: Array, old: SignalPosition) -> SignalPosition:
        taken = index * averages
        moved = field.pull[:, None] * (columns - taken[partition.labels])
        rough = field.laplacian(moved)
        grams = jnp.stack([moved.T @ moved, moved.T @ rough, taken.T @ taken])
        factors = jnp.stack([field.own, field.coupling, tightness])
        root = jnp.linalg.cholesky(jnp.einsum("ts,tab->sab", factors, grams) + jnp.diag(loose))
        slope = moved.T @ old.noise * field.own + rough.T @ old.noise * field.coupling
        slope += taken.T @ old.values * tightness - loose[:, None] * old.coef
        white = solve_triangular(root, slope.T[..., None], lower=True) + shocks[index]
        step = solve_triangular(root, white, lower=True, trans=1)[..., 0].T
        return old._replace(
            coef=old.coef + step, values=old.values - taken @ step, noise=old.noise - moved @ step
        )

    return repeat(2, draw, position)


def update_spread(
    key: Array, position: SignalPosition, problem: SignalProblem, field: Field
) -> SignalPosition:
    """Draw each source's spread given its values, and then stretch the two together.

    A source that hardly differs between regions needs the stretch, as its values pin its spread.
    """
    scale_key, step_key, threshold_key = jax.random.split(key, 3)
    prior, partition, values = problem.prior, position.partition, position.values
    slack = jax.random.exponential(threshold_key, (2, values.shape[1]))

    def log_prior(precision: Array) -> Array:
        return prior.shrinkage.log_density(jnp.log(precision), jnp.ones_like(precision))

    shape = jnp.full(values.shape[1], partition.count / 2, float)
    proposed = gamma(scale_key, shape) * 2 * prior.tau0**2 / jnp.sum(values**2, axis=0)
    gain = log_prior(proposed) - log_prior(position.precision)
    precision = jnp.where(gain > -slack[0], proposed, position.precision)

    moved = field.pull[:, None] * values[partition.labels]
    stiff = field.times(moved)
    slope, curvature = (jnp.sum(stiff * each, axis=0) for each in (position.noise, moved))
    factor = 1 + (slope + jnp.sqrt(curvature) * normal(step_key, slope.shape)) / curvature
    gain = log_prior(precision / factor**2) - log_prior(precision) - jnp.log(jnp.abs(factor))
    factor = jnp.where(gain > -slack[1], factor, 1.0)
    return position._replace(
        precision=precision / factor**2,
        values=values * factor,
        noise=position.noise - (factor - 1) * moved,
    )
