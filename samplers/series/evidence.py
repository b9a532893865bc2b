"""The density of a signal given its partition, with all that is continuous in a region summed out."""

import jax
import jax.numpy as jnp
from jax import Array

from samplers.forest.kinds.line import Line
from samplers.series.filter import System, region_totals
from samplers.series.state import Problem, Signal, Track


def kind_of(problem: Problem, track: Track) -> Line:
    """Return the law of a signal's regions. Its totals come from the filter, not from features."""
    shape = problem.prior.tie / 2
    return Line(
        jnp.zeros((0, 0)),
        spread=jnp.exp(2 * track.scales.log_tau),
        shape=jnp.asarray(shape),
        rate=shape * jnp.exp(2 * track.scales.log_sigma),
        share=track.share,
        center=track.baseline,
    )


def adjusted(problem: Problem, signal: Signal, track: Track) -> Array:
    """Return the signal less its covariates and season."""
    return signal.y - problem.columns @ track.coef


def totals_of(problem: Problem, signal: Signal, track: Track, heads: Array) -> Array:
    """Return the regions' totals."""
    system = System.of(problem, signal, track)
    return region_totals(system, adjusted(problem, signal, track), heads, problem.capacity)


def log_marginals(problem: Problem, track: Track, totals: Array) -> Array:
    """Return the log density of each row of the filter's totals; 0 for a row of zeros."""
    densities = jax.vmap(kind_of(problem, track).log_marginal)(totals[:, :-1])
    return densities - totals[:, -1] / 2
