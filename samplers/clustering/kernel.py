"""One Gibbs sweep of Bayesian sparse convex clustering, for any priors and exponents."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from samplers.clustering.state import ClusteringProblem, Factors, Position
from samplers.gaussian.dense import DenseGaussian
from samplers.gaussian.layout import edge_squares, roughness
from samplers.gaussian.sparse import SparseGaussian
from samplers.kernel import SweepKernel
from samplers.random import gamma
from samplers.scales import Scales

_RESCALINGS = 4


@dataclass(frozen=True)
class ConvexClusteringGibbs(SweepKernel):
    """The Gibbs sampler of ``bscc_models.models.convex_clustering``.

    Parameters
    ----------
    solver : {"auto", "dense", "sparse"}
        How the centres are drawn. ``"auto"`` takes the cheaper for the problem's shape.
    """

    solver: str = "auto"

    def start(self, key: Array, problem: ClusteringProblem) -> Position:
        """Scatter the precisions around their references, together and one by one."""

        def scattered(key: Array, factors: Factors) -> Scales:
            shocks = jax.random.uniform(key, (len(factors.reference) + 1,), minval=-1)
            return factors.prior.start(factors.reference * jnp.exp(shocks[0] + shocks[1:]))

        edge_key, feature_key = jax.random.split(key)
        return Position(
            problem.X,
            jnp.mean(problem.X**2),
            scattered(edge_key, problem.edges),
            None if problem.features is None else scattered(feature_key, problem.features),
            None if problem.observed is None else problem.X,
        )

    def sweep(
        self,
        key: Array,
        position: Position,
        problem: ClusteringProblem,
        iteration: Array,
        warming: Array,
    ) -> tuple[Position, dict[str, Array]]:
        keys = jax.random.split(key, 5)
        position = self.update_centers(keys[0], position, problem)
        position = rescale_columns(keys[1], position, problem)
        position = update_edges(keys[2], position, problem)
        position = update_features(keys[3], position, problem)
        position = impute(keys[4], position, problem)
        residuals = _table(position, problem) - position.centers
        return position, {"residual_variance": jnp.mean(residuals**2)}

    def sites(self, position: Position, problem: ClusteringProblem) -> dict[str, Array]:
        sites = {"centers": position.centers, "sigma2": position.sigma2}
        for name, factors, scales in (
            ("edge", problem.edges, position.edges),
            ("feature", problem.features, position.features),
        ):
            if factors is not None and scales is not None:
                sites |= {f"{name}_{k}": v for k, v in factors.prior.sites(scales).items()}
        return sites

    def update_centers(
        self, key: Array, position: Position, problem: ClusteringProblem
    ) -> Position:
        """Draw σ² with the centres integrated out, then the centres.

        With P_j = L + (1 + v_j) I, σ² ~ InverseGamma((ν₀ + Σq + Σr)/2, (η₀ + Σ_j x_jᵀ(I - P_j⁻¹)
        x_j)/2) and a_j | σ² ~ N(P_j⁻¹ x_j, σ² P_j⁻¹).
        """
        noise_key, center_key = jax.random.split(key)
        X = _table(position, problem)
        shift, freedom = jnp.ones(X.shape[1]), problem.noise_freedom + problem.edges.exponent.sum()
        if problem.features is not None and position.features is not None:
            shift += problem.features.strength(position.features)
            freedom += problem.features.exponent.sum()
        weights = problem.edges.strength(position.edges)
        gaussian = gaussian_for(X.shape, len(weights), self.solver)
        law = gaussian.of(problem.layout, weights, shift, X)
        squares = problem.noise_squares + jnp.maximum((X**2).sum() - law.quadratic().sum(), 0)
        sigma2 = squares / (2 * gamma(noise_key, freedom / 2))
        return position._replace(centers=law.draw(center_key, jnp.sqrt(sigma2)), sigma2=sigma2)


def gaussian_for(
    shape: tuple[int, ...], n_edges: int, solver: str = "auto"
) -> type[DenseGaussian | SparseGaussian]:
    """Return the named way to draw the centres, or the cheaper one for this shape."""
    if solver not in ("auto", "dense", "sparse"):
        raise ValueError(f"solver must be 'auto', 'dense' or 'sparse'; got {solver!r}.")
    dense, sparse = sweep_costs(shape[0], shape[1], n_edges)
    if solver == "sparse" or (solver == "auto" and sparse < dense):
        return SparseGaussian
    return DenseGaussian


def sweep_costs(n: int, p: int, n_edges: int) -> tuple[float, float]:
    """Estimate the nanoseconds of a dense and of a sparse sweep on one core."""
    shared = n_edges * (100 + p) + 50 * n * p
    return shared + 0.06 * n**3 + 0.2 * n**2 * p, shared + 70 * n_edges * (p + 4) + 5e5


def update_edges(key: Array, position: Position, problem: ClusteringProblem) -> Position:
    """Update the edges' scales, given s = weight² ‖a_i - a_i′‖² / σ²."""
    squares = edge_squares(problem.layout, position.centers) / position.sigma2
    return position._replace(edges=_update(key, problem.edges, position.edges, squares))


def update_features(key: Array, position: Position, problem: ClusteringProblem) -> Position:
    """Update the columns' scales, given s = weight² ‖a_j‖² / σ²."""
    if problem.features is None or position.features is None:
        return position
    squares = (position.centers**2).sum(axis=0) / position.sigma2
    return position._replace(features=_update(key, problem.features, position.features, squares))


def rescale_columns(key: Array, position: Position, problem: ClusteringProblem) -> Position:
    """Metropolis steps that multiply a column of centres by c and divide its precision by c².

    A column that is shrunk to nothing pins its precision to within √(2/n), and the precision pins
    it in turn. Moving both at once leaves their factor unchanged, and crosses that ridge.
    """
    factors = problem.features
    if factors is None or position.features is None:
        return position
    A, X = position.centers, _table(position, problem)
    rough = roughness(problem.layout, problem.edges.strength(position.edges), A)
    curvature = ((A**2).sum(axis=0) + rough) / position.sigma2
    slope = (A * X).sum(axis=0) / position.sigma2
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
        jax.random.normal(step_key, shape) * 1.7 / jnp.sqrt(1 + jnp.maximum(freedom, 0)),
        -jax.random.exponential(accept_key, shape),
    )
    (size, scales), _ = jax.lax.scan(step, (jnp.ones(A.shape[1]), position.features), shocks)
    return position._replace(centers=A * size, features=scales)


def impute(key: Array, position: Position, problem: ClusteringProblem) -> Position:
    """A missing x_ij ~ N(a_ij, σ²)."""
    if problem.observed is None:
        return position
    noise = jnp.sqrt(position.sigma2) * jax.random.normal(key, problem.X.shape)
    return position._replace(X=jnp.where(problem.observed, problem.X, position.centers + noise))


def _table(position: Position, problem: ClusteringProblem) -> Array:
    return problem.X if position.X is None else position.X


def _update(key: Array, factors: Factors, scales: Scales, squares: Array) -> Scales:
    return factors.prior.update(key, scales, factors.weight**2 * squares, factors.exponent)
