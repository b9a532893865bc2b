"""All columns' Gaussians from one reduction of the Laplacian.

Column j has precision P_j = L + c_j I. With L = Q T Qᵀ and T tridiagonal, each P_j factorises in
O(n). The reduction is the first stage of an eigendecomposition, and a fraction of its cost.
"""

from functools import partial
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from samplers.gaussian.layout import Layout, column_sums, dense_laplacian
from samplers.random import normal

_WORTH_TRIMMING = 128  # rows


class _Rotation(NamedTuple):
    """Q, as Householder reflectors; also as a matrix, if there are columns enough to repay that."""

    reflectors: Array
    scales: Array
    matrix: Array | None

    def formed(self) -> Array:
        inner = lax.linalg.householder_product(self.reflectors, self.scales)
        return jnp.pad(inner, ((1, 0), (1, 0))).at[0, 0].set(1)

    def times(self, b: Array, transpose: bool = False) -> Array:
        def product(b: Array) -> Array:
            Q = self.formed() if self.matrix is None else self.matrix
            return (Q.T if transpose else Q) @ b

        def reflected(b: Array) -> Array:
            rest = lax.linalg.ormqr(self.reflectors, self.scales, b[1:], transpose=transpose)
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
        packed, diagonal, off, scales = _tridiagonal(laplacian, layout.edges.max() + 1)
        rotation = _Rotation(packed[1:, :-1], scales, None)
        if p >= n:
            rotation = rotation._replace(matrix=rotation.formed())
        return cls(rotation, diagonal, off, rotation.times(b, transpose=True))

    def factorized(self, multiple: Array, shift: Array) -> "DenseGaussian":
        """Factorise P_j = multiple × L + c_j I for every column, in O(np)."""

        def step(above: tuple[Array, ...], row: tuple[Array, ...]) -> tuple:
            here = _eliminate(above, row, shift)
            return here, here

        start: tuple[Array, ...] = (jnp.ones_like(shift),) * 2
        both: tuple[Array, Array] = lax.scan(step, start, self._rows(multiple))[1]
        off_diagonal = jnp.pad(multiple * self.off_diagonal, (0, 1))
        return DenseGaussian(self.rotation, off_diagonal, *both)

    def evidence(self, multiple: Array | float, shift: Array) -> tuple[Array, Array]:
        """Return each column's log det P_j and b_jᵀ P_j⁻¹ b_j, without storing the factors."""

        def step(above: tuple[Array, ...], row: tuple[Array, ...]) -> tuple:
            pivot, value = _eliminate(above, row, shift)
            return (pivot, value, above[2] + jnp.log(pivot), above[3] + value**2 / pivot), None

        start = (jnp.ones_like(shift),) * 2 + (jnp.zeros_like(shift),) * 2
        return lax.scan(step, start, self._rows(multiple))[0][2:]

    def _rows(self, multiple: Array | float) -> tuple[Array, ...]:
        return multiple * self.diagonal, jnp.pad(multiple * self.off_diagonal, (1, 0)), self.rotated


@custom_vmap
def _tridiagonal(matrix: Array, n_used: Array) -> tuple[Array, ...]:
    """Reduce a matrix that is 0 beyond its first ``n_used`` rows and columns.

    The time is cubic, so padding would be dear. One program holds calls of several sizes instead.
    """
    n = len(matrix)
    sizes = [n - k * (n // 16) for k in range(8, -1, -1)] if n >= _WORTH_TRIMMING else [n]

    def reduce(size: int, matrix: Array) -> tuple[Array, ...]:
        parts = lax.linalg.tridiagonal(matrix[:size, :size])
        return tuple(lax.pad(part, 0.0, [(0, n - size, 0)] * part.ndim) for part in parts)

    index = jnp.sum(n_used > jnp.array(sizes))
    return lax.switch(index, [partial(reduce, size) for size in sizes], matrix)


@_tridiagonal.def_vmap
def _tridiagonals(size: int, is_batched: list[bool], matrices: Array, n_used: Array) -> tuple:
    """A batch would make every call, so it makes the largest only."""
    return tuple(lax.linalg.tridiagonal(matrices)), (is_batched[0],) * 4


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

        def substitute(below: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            value, link, pivot = row
            here = (value - link * below) / pivot
            return here, here

        rows = (right, self.off_diagonal, self.pivots)
        _, rotated = lax.scan(substitute, jnp.zeros_like(right[0]), rows, reverse=True)
        return self.rotation.times(rotated)
