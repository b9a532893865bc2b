"""All columns' Gaussians from one reduction of the Laplacian.

Column j has precision P_j = L + c_j I. With L = Q T Qᵀ and T tridiagonal, each P_j factorises in
O(n). The reduction is the first stage of an eigendecomposition, and a fraction of its cost.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from samplers.forest.loops import one_kernel
from samplers.gaussian.layout import Layout, column_sums, dense_laplacian
from samplers.gaussian.trimming import at_smallest_size, extended
from samplers.random import normal

_WORTH_TRIMMING = 128  # rows


class _Rotation(NamedTuple):
    """Q, as rows of Householder reflectors; also as a matrix, if enough columns repay that."""

    reflectors: Array
    scales: Array
    matrix: Array | None

    def formed(self) -> Array:
        inner = lax.linalg.householder_product(self.reflectors.T, self.scales)
        return jnp.pad(inner, ((1, 0), (1, 0))).at[0, 0].set(1)

    def times(self, b: Array, transpose: bool = False) -> Array:
        def product(b: Array) -> Array:
            Q = self.formed() if self.matrix is None else self.matrix
            return (Q.T if transpose else Q) @ b

        def reflected(b: Array) -> Array:
            rest = lax.linalg.ormqr(self.reflectors.T, self.scales, b[1:], transpose=transpose)
            return b.at[1:].set(rest)

        if self.matrix is not None:
            return product(b)
        # JAX 0.10 cannot export ormqr for CUDA.
        return lax.platform_dependent(b, cpu=reflected, default=product)


class Reduced(NamedTuple):
    """Q, the two diagonals of T, and Qᵀ b."""

    rotation: _Rotation
    diagonal: Array
    off_diagonal: Array
    rotated: Array

    @classmethod
    def of(cls, layout: Layout, weights: Array, b: Array) -> Self:
        """Reduce the Laplacian of the edges' weights."""
        n, p = b.shape
        laplacian = dense_laplacian(layout, weights, n)
        sizes = [n - k * (n // 16) for k in range(8, -1, -1)] if n >= _WORTH_TRIMMING else [n]
        n_used = layout.edges.max() + 1
        reflectors, diagonal, off, scales = at_smallest_size(_tridiagonal, sizes, n_used, laplacian)
        rotation = _Rotation(reflectors, scales, None)
        if p >= n:
            rotation = rotation._replace(matrix=rotation.formed())
        return cls(rotation, diagonal, off, rotation.times(b, transpose=True))

    def factorized(self, multiple: Array, shift: Array) -> "DenseGaussian":
        """Factorise P_j = multiple × L + c_j I for every column, in O(np)."""
        off_diagonal = jnp.pad(multiple * self.off_diagonal, (0, 1))
        return DenseGaussian(self.rotation, off_diagonal, *_factors(self._rows(multiple), shift))

    def evidence(self, multiple: Array | float, shift: Array) -> tuple[Array, Array]:
        """Return each column's log det P_j and b_jᵀ P_j⁻¹ b_j, without storing the factors."""
        return _evidence(self._rows(multiple), shift)

    def _rows(self, multiple: Array | float) -> tuple[Array, ...]:
        return multiple * self.diagonal, jnp.pad(multiple * self.off_diagonal, (1, 0)), self.rotated


def _tridiagonal(size: int, matrix: Array) -> tuple[Array, ...]:
    """Reduce a symmetric matrix that is 0 beyond ``size``. LAPACK reads a transpose in place."""
    packed, *rest = lax.linalg.tridiagonal(matrix[:size, :size].T)
    return tuple(extended(part, len(matrix) - size) for part in (packed.T[:-1, 1:], *rest))


@one_kernel
def _factors(rows: tuple[Array, ...], shift: Array) -> tuple[Array, Array]:
    def step(above: tuple[Array, ...], row: tuple[Array, ...]) -> tuple:
        here = _eliminate(above, row, shift)
        return here, here

    start: tuple[Array, ...] = (jnp.ones_like(shift),) * 2
    return lax.scan(step, start, rows)[1]


@one_kernel
def _evidence(rows: tuple[Array, ...], shift: Array) -> tuple[Array, Array]:
    def step(above: tuple[Array, ...], row: tuple[Array, ...]) -> tuple:
        pivot, value = _eliminate(above, row, shift)
        return (pivot, value, above[2] + jnp.log(pivot), above[3] + value**2 / pivot), None

    start = (jnp.ones_like(shift),) * 2 + (jnp.zeros_like(shift),) * 2
    return lax.scan(step, start, rows)[0][2:]


@one_kernel
def _substitute(right: Array, links: Array, pivots: Array) -> Array:
    def step(below: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        value, link, pivot = row
        here = (value - link * below) / pivot
        return here, here

    return lax.scan(step, jnp.zeros_like(right[0]), (right, links, pivots), reverse=True)[1]


def _eliminate(above: tuple[Array, ...], row: tuple[Array, ...], shift: Array) -> tuple[Array, ...]:
    """Return a row's pivot and right-hand side, given those of the row above."""
    (pivot, value, *_), (entry, link, right) = above, row
    ratio = link / pivot
    return entry + shift - ratio * link, right - ratio * value


class DenseGaussian(NamedTuple):
    """The laws N(P_j⁻¹ b_j, σ² P_j⁻¹), for each column b_j of an (n, p) array.

    Attributes
    ----------
    pivots, eliminated : (n, p)
        D and U⁻¹ Qᵀ b, where T + c_j I = U D Uᵀ.
    """

    rotation: _Rotation
    off_diagonal: Array
    pivots: Array
    eliminated: Array

    @classmethod
    def of(cls, layout: Layout, weights: Array, shift: Array, b: Array) -> "DenseGaussian":
        """Factorise, given the edges' weights and each column's c_j > 0."""
        return Reduced.of(layout, weights, b).factorized(jnp.ones(()), shift)

    def quadratic(self) -> Array:
        """Return b_jᵀ P_j⁻¹ b_j for each column."""
        return column_sums(self.eliminated**2 / self.pivots)

    def draw(self, key: Array, sigma: Array) -> Array:
        """Draw every column; the result is (n, p)."""
        right = self.eliminated + sigma * normal(key, self.pivots.shape) * jnp.sqrt(self.pivots)
        return self.rotation.times(_substitute(right, self.off_diagonal, self.pivots))
