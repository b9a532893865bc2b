"""All columns' Gaussians from one reduction of the Laplacian.

Column j has precision P_j = L + c_j I. With L = Q T Qᵀ and T tridiagonal, each P_j factorises in
O(n). The reduction is the first stage of an eigendecomposition, and a fraction of its cost.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from samplers.gaussian.layout import Layout, dense_laplacian


class Reduced(NamedTuple):
    """Q as Householder reflectors, the two diagonals of T, and Qᵀ b."""

    reflectors: Array
    scales: Array
    diagonal: Array
    off_diagonal: Array
    rotated: Array

    @classmethod
    def of(cls, layout: Layout, weights: Array, b: Array) -> Self:
        """Reduce the Laplacian of the edges' weights."""
        laplacian = dense_laplacian(layout, weights, len(b))
        packed, diagonal, off, scales = lax.linalg.tridiagonal(laplacian)
        reflectors = packed[1:, :-1]
        return cls(
            reflectors, scales, diagonal, off, _rotate(reflectors, scales, b, transpose=True)
        )

    def factorized(self, multiple: Array, shift: Array) -> "DenseGaussian":
        """Factorise multiple × L + c_j I for every column, in O(np)."""

        def eliminate(above: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            entry, link, value = row
            ratio = link / above[0]
            here = jnp.stack([entry + shift - ratio * link, value - ratio * above[1]])
            return here, here

        off = multiple * self.off_diagonal
        rows = (multiple * self.diagonal, jnp.pad(off, (1, 0)), self.rotated)
        _, both = lax.scan(eliminate, jnp.ones((2, len(shift))), rows)
        return DenseGaussian(self, jnp.pad(off, (0, 1)), both[:, 0], both[:, 1])


class DenseGaussian(NamedTuple):
    """The laws N(P_j⁻¹ b_j, σ² P_j⁻¹), for each column b_j of an (n, p) array.

    Attributes
    ----------
    pivots, eliminated : (n, p)
        D and U⁻¹ Qᵀ b, where T + c_j I = U D Uᵀ.
    """

    reduced: Reduced
    off_diagonal: Array
    pivots: Array
    eliminated: Array

    @classmethod
    def of(cls, layout: Layout, weights: Array, shift: Array, b: Array) -> "DenseGaussian":
        """Factorise, given the edges' weights and each column's c_j > 0."""
        return Reduced.of(layout, weights, b).factorized(jnp.ones(()), shift)

    def log_determinant(self) -> Array:
        """Return Σ_j log det P_j."""
        return jnp.log(self.pivots).sum()

    def quadratic(self) -> Array:
        """Return b_jᵀ P_j⁻¹ b_j for each column."""
        return (self.eliminated**2 / self.pivots).sum(axis=0)

    def draw(self, key: Array, sigma: Array) -> Array:
        """Draw every column; the result is (n, p)."""
        noise = sigma * jax.random.normal(key, self.pivots.shape) / jnp.sqrt(self.pivots)

        def substitute(below: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            here = row[0] - row[1] * below
            return here, here

        rows = (self.eliminated / self.pivots + noise, self.off_diagonal[:, None] / self.pivots)
        _, rotated = lax.scan(substitute, jnp.zeros_like(noise[0]), rows, reverse=True)
        return _rotate(self.reduced.reflectors, self.reduced.scales, rotated, transpose=False)


def _rotate(reflectors: Array, scales: Array, b: Array, transpose: bool) -> Array:
    """Multiply by Q or Qᵀ. JAX 0.10 cannot export ``ormqr`` for CUDA, so there Q is formed."""

    def formed(rows: Array) -> Array:
        Q = lax.linalg.householder_product(reflectors, scales)
        return (Q.T if transpose else Q) @ rows

    def applied(rows: Array) -> Array:
        return lax.linalg.ormqr(reflectors, scales, rows, transpose=transpose)

    return b.at[1:].set(lax.platform_dependent(b[1:], cpu=applied, default=formed))
