"""Small symmetric systems, solved in a form that `one_kernel` can compile."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from samplers.forest.loops import get, repeat

_UNROLLED = 5  # larger systems are looped over, as the code would grow with the cube of the size
_SMALLEST_PIVOT = 1e-15  # of its diagonal entry; below that a pivot is rounding error


def pack(matrix: Array) -> Array:
    """Return the lower triangles of symmetric matrices (..., q, q), as (..., q(q + 1)/2)."""
    rows, columns = np.tril_indices(matrix.shape[-1])
    return matrix[..., rows, columns]


def unpack(packed: Array) -> Array:
    """Undo `pack`."""
    size = math.isqrt(2 * packed.shape[-1])
    position = np.zeros((size, size), np.int32)
    position[np.tril_indices(size)] = np.arange(packed.shape[-1])
    return packed[..., np.maximum(position, position.T)]


def eliminate(precision: Array, shift: Array) -> tuple[Array, Array]:
    """Return log |P| and sᵀP⁻¹s, for a positive definite ``precision`` P and a ``shift`` s (q,)."""
    floors = _SMALLEST_PIVOT * jnp.abs(jnp.diagonal(precision))
    if len(shift) <= _UNROLLED:
        return _unrolled(precision, shift, floors)

    def step(k: Array, state: tuple) -> tuple:
        matrix, rest, log_det, quadratic = state
        row, entry = get(matrix, k), get(rest, k)
        pivot = jnp.maximum(get(row, k), get(floors, k))
        share = row / pivot
        matrix, rest = matrix - share[:, None] * row, rest - share * entry
        return matrix, rest, log_det + jnp.log(pivot), quadratic + entry**2 / pivot

    return repeat(len(shift), step, (precision, shift, jnp.zeros(()), jnp.zeros(())))[2:]


def _unrolled(precision: Array, shift: Array, floors: Array) -> tuple[Array, Array]:
    size = len(shift)
    lower = [[precision[i, j] for j in range(i + 1)] for i in range(size)]
    rest, determinant, quadratic = list(shift), jnp.ones(()), jnp.zeros(())
    for k in range(size):
        pivot = jnp.maximum(lower[k][k], floors[k])
        determinant, quadratic = determinant * pivot, quadratic + rest[k] ** 2 / pivot
        for i in range(k + 1, size):
            share = lower[i][k] / pivot
            rest[i] -= share * rest[k]
            for j in range(k + 1, i + 1):
                lower[i][j] -= share * lower[j][k]
    return jnp.log(determinant), quadratic
