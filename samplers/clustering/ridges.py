"""Metropolis moves along the ridges that the Gibbs steps cross slowly.

Each multiplies many precisions by one factor, and either moves the centres along or integrates
them out.
"""

import jax
import jax.numpy as jnp
from jax import Array

from samplers.clustering.state import ClusteringProblem, Position
from samplers.gaussian.dense import Reduced
from samplers.gaussian.layout import column_sums, laplacian_product
from samplers.metropolis import random_walk
from samplers.random import normal
from samplers.scales import Scales

_RESCALINGS = 4


def rescale_columns(key: Array, position: Position, problem: ClusteringProblem) -> Position:
    """Metropolis steps that multiply a column of centres by c and divide its precision by c².

    A column that is shrunk to nothing pins its precision to within √(2/n), and the precision pins
    it in turn. Moving both at once leaves their factor unchanged, and crosses that ridge.
    """
    factors = problem.features
    if factors is None or position.features is None:
        return position
    A, X = position.centers, position.table(problem)
    pull = laplacian_product(problem.layout, problem.edges.strength(position.edges), A)
    curvature = column_sums(A * (A + pull)) / position.sigma2
    slope = column_sums(A * X) / position.sigma2
    freedom = len(A) - factors.exponent

    def step(
        carry: tuple[Array, Scales], shocks: tuple[Array, Array]
    ) -> tuple[tuple[Array, Scales], None]:
        size, scales = carry
        log_c, log_uniform = shocks
        moved, log_ratio = factors.prior.rescale(scales, -2 * log_c, factors.exponent)
        new = size * jnp.exp(log_c)
        log_ratio += freedom * log_c + slope * (new - size) - curvature * (new**2 - size**2) / 2
        accept = log_uniform < log_ratio
        return jax.tree.map(lambda a, b: jnp.where(accept, a, b), (new, moved), carry), None

    step_key, accept_key = jax.random.split(key)
    shape = (_RESCALINGS, A.shape[1])
    shocks = (
        normal(step_key, shape) * 1.7 / jnp.sqrt(1 + jnp.maximum(freedom, 0)),
        -jax.random.exponential(accept_key, shape),
    )
    (size, scales), _ = jax.lax.scan(step, (jnp.ones(A.shape[1]), position.features), shocks)
    return position._replace(centers=A * size, features=scales)


def rescale_noise(key: Array, position: Position, problem: ClusteringProblem) -> Position:
    """Metropolis steps that multiply the residuals and σ by c, and every precision by c².

    A wide table fixes each σ²/w far better than σ² itself. This move keeps those ratios and the
    standardised residuals, so its Jacobian cancels the change in the likelihood.
    """
    X = position.table(problem)
    residuals = position.centers - X
    pull = laplacian_product(problem.layout, problem.edges.strength(position.edges), residuals)
    pull += position.column_strengths(problem) * residuals
    slope, curvature = ((a * pull).sum() / position.sigma2 for a in (X, residuals))

    def log_density(c: Array) -> Array:
        noise = problem.noise_squares / (2 * position.sigma2 * c**2)
        priors = _scaled_precisions(position, problem, 2 * jnp.log(c))[1]
        priors -= noise + (problem.noise_freedom + 1) * jnp.log(c)
        return jnp.where(c > 0, priors - slope * c - curvature * c**2 / 2, -jnp.inf)

    # The curvature goes as c², so a step of this length in σ is the same all along the ridge.
    step_key, accept_key = jax.random.split(key)
    steps = 1.5 * normal(step_key, (_RESCALINGS,)) / jnp.sqrt(curvature)
    c = random_walk(accept_key, log_density, 1.0, steps)
    moved = _scaled_precisions(position, problem, 2 * jnp.log(c))[0]
    return moved._replace(centers=X + c * residuals, sigma2=position.sigma2 * c**2)


def rescale_precisions(
    key: Array, position: Position, problem: ClusteringProblem, reduced: Reduced
) -> tuple[Position, Array]:
    """Metropolis steps that multiply every precision by c, with σ² and the centres integrated out.

    Both must be redrawn next. Returns the position and c. This crosses the ridge of
    ``rescale_noise`` in a step or two, but needs the determinants that only the dense path has.
    """
    X, exponents = position.table(problem), problem.total_exponent()

    def log_density(log_c: Array) -> Array:
        moved, priors = _scaled_precisions(position, problem, log_c)
        shift = 1 + moved.column_strengths(problem)
        log_determinants, quadratic = reduced.evidence(jnp.exp(log_c), shift)
        squares = problem.marginal_squares(X, quadratic)
        evidence = log_determinants.sum() + (problem.noise_freedom + exponents) * jnp.log(squares)
        return priors + (exponents * log_c - evidence) / 2

    # The ridge's length is some multiple of 1/√(np), so steps of many lengths are tried.
    step_key, length_key, accept_key = jax.random.split(key, 3)
    lengths = 5 * 10 ** jax.random.uniform(length_key, (2,)) / jnp.sqrt(X.size + 100)
    steps = lengths * normal(step_key, lengths.shape)
    log_c = random_walk(accept_key, log_density, 0.0, steps)
    return _scaled_precisions(position, problem, log_c)[0], jnp.exp(log_c)


def _scaled_precisions(
    position: Position, problem: ClusteringProblem, log_c: Array
) -> tuple[Position, Array]:
    """Multiply all precisions by c; return the position and the log prior ratio."""
    edges, ratios = problem.edges.prior.rescale(position.edges, log_c, problem.edges.exponent)
    if problem.features is None or position.features is None:
        return position._replace(edges=edges), ratios.sum()
    factors = problem.features
    features, more = factors.prior.rescale(position.features, log_c, factors.exponent)
    return position._replace(edges=edges, features=features), ratios.sum() + more.sum()
