"""The clustering problem, and a chain's position in it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from samplers.gaussian.layout import Layout, squared_differences
from samplers.random import normal
from samplers.scales import ScalePrior, Scales

# The printed models can fuse rows without limit. Past this, 1 + w would round the data away.
LARGEST_PRECISION = 1e10


class Factors(NamedTuple):
    """The Gaussian factors on the edges, or on the columns.

    Each is (w/σ²)^(exponent/2) exp(-weight² w ‖·‖² / 2σ²), with w drawn from ``prior``.

    Attributes
    ----------
    exponent : (m,)
        1 in the paper; in the calibrated formulation, the dimensions that the factor governs.
    weight : (m,)
        The paper's w or u.
    reference : (m,)
        A plausible w, around which chains start.
    """

    prior: ScalePrior
    exponent: Array
    weight: Array
    reference: Array

    def strength(self, scales: Scales) -> Array:
        """Return weight² w, the precision that multiplies the squared norm."""
        return jnp.minimum(self.weight**2 * scales.precision, LARGEST_PRECISION)


class ClusteringProblem(NamedTuple):
    """Data and hyperparameters: the one argument of the model and of its kernel.

    Attributes
    ----------
    X : (n, p)
        With centred columns.
    observed : (n, p) of bool, or None if no cell is missing
    features : Factors, or None for no shrinkage of columns
    noise_freedom, noise_squares : float
        The paper's ν₀ and η₀: σ² ~ InverseGamma(ν₀/2, η₀/2).
    """

    X: Array
    observed: Array | None
    layout: Layout
    edges: Factors
    features: Factors | None
    noise_freedom: Array
    noise_squares: Array

    def total_exponent(self) -> Array:
        """Return Σq + Σr."""
        return self.edges.exponent.sum() + (
            0 if self.features is None else self.features.exponent.sum()
        )

    def marginal_squares(self, X: Array, quadratic: Array) -> Array:
        """Return η₀ + Σ_j x_jᵀ(I - P_j⁻¹)x_j, given each column's x_jᵀ P_j⁻¹ x_j."""
        return self.noise_squares + jnp.maximum((X**2).sum() - quadratic.sum(), 0)

    def imputed(self, key: Array, centers: Array, sigma: Array) -> Array:
        """Return the table with each missing x_ij drawn from N(a_ij, σ²)."""
        if self.observed is None:
            return self.X
        return jnp.where(self.observed, self.X, centers + sigma * normal(key, self.X.shape))

    def edge_squares(self, centers: Array) -> Array:
        """Return ‖a_i - a_i′‖² for each edge."""
        return squared_differences(self.layout, centers).sum(axis=1)


class Position(NamedTuple):
    """A chain's state. ``X`` is the table with its missing cells filled, or None if it has none."""

    centers: Array
    sigma2: Array
    edges: Scales
    features: Scales | None
    X: Array | None

    def table(self, problem: ClusteringProblem) -> Array:
        """Return the table as this chain has it."""
        return problem.X if self.X is None else self.X

    def column_strengths(self, problem: ClusteringProblem) -> Array:
        """Return each column's weighted precision v_j, which is 0 without a prior on them."""
        if problem.features is None or self.features is None:
            return jnp.zeros(problem.X.shape[1])
        return problem.features.strength(self.features)
