"""The same Gaussians as ``dense``, by perturb-and-solve, with nothing of size n × n."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from samplers.gaussian.cg import Solution, conjugate_gradients
from samplers.gaussian.layout import Layout, slot_weights, sum_bundles, sum_neighbors
from samplers.random import normal

TOLERANCE = 1e-4


class GraphPrecision(NamedTuple):
    """The matrices P_j = L + c_j I, one for each element c_j > 0 of ``shift``."""

    layout: Layout
    weights: Array
    shift: Array

    def solve(self, b: Array, tolerance: float = TOLERANCE) -> Solution:
        """Solve P_j a_j = b_j for each column.

        The error e has eᵀ P e ≤ ‖residual‖² / c. That bound is brought below tolerance² × bᵀD⁻¹b,
        with D the diagonal of P. For a perturbation bᵀD⁻¹b is about n, so the draw is off by
        at most ``tolerance`` standard deviations per dimension.
        """
        layout, n = self.layout, len(b)
        slots = slot_weights(layout, self.weights)
        diagonal = sum_bundles(layout, slots.sum(axis=0), n)[:, None] + self.shift
        inverse = 1 / diagonal
        return conjugate_gradients(
            lambda a: diagonal * a - sum_neighbors(layout, slots, a),
            lambda residual: residual * inverse,
            b,
            tolerance**2 * self.shift * (b**2 * inverse).sum(axis=0),
        )

    def perturbation(self, key: Array, n: int) -> Array:
        """Draw b_j ~ N(0, P_j), so that P_j⁻¹ b_j ~ N(0, P_j⁻¹)."""
        edge_key, node_key = jax.random.split(key)
        (first, second), p = self.layout.edges.T, len(self.shift)
        roots = jnp.sqrt(self.weights) * (first != second)
        shocks = roots[:, None] * normal(edge_key, (len(roots), p))
        own = jnp.sqrt(self.shift) * normal(node_key, (n, p))
        return own.at[first].add(shocks).at[second].add(-shocks)


class SparseGaussian(NamedTuple):
    """The laws N(P_j⁻¹ b_j, σ² P_j⁻¹), for each column b_j of an (n, p) array.

    A solve that stops short of its tolerance gives NaN, which stops the run: it is not a draw.
    """

    precision: GraphPrecision
    b: Array
    mean: Array

    @classmethod
    def of(cls, layout: Layout, weights: Array, shift: Array, b: Array) -> Self:
        """Solve for the means, given the edges' weights and each column's c_j > 0."""
        precision = GraphPrecision(layout, weights, shift)
        return cls(precision, b, _solved(precision.solve(b)))

    def quadratic(self) -> Array:
        """Return b_jᵀ P_j⁻¹ b_j for each column."""
        return (self.b * self.mean).sum(axis=0)

    def draw(self, key: Array, sigma: Array) -> Array:
        """Draw every column; the result is (n, p)."""
        noise = self.precision.solve(self.precision.perturbation(key, len(self.b)))
        return self.mean + sigma * _solved(noise)


def _solved(solution: Solution) -> Array:
    return jnp.where(solution.converged, solution.value, jnp.nan)
