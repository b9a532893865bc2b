"""Exact draws of a Gaussian field on a graph, by a block-tridiagonal Cholesky factorisation.

Ordered by reverse Cuthill–McKee, a neighbour graph in the plane has a band of about √n, so a draw
costs n² where a dense one costs n³. Unlike an iterative solve, its cost and accuracy do not suffer
from edge precisions that span many decades.
"""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from samplers.pytree import Pytree
from samplers.random import normal

_WIDTH_STEP = 16  # similar graphs then share a shape


@dataclass(frozen=True)
class Band(Pytree):
    """An ordering of a graph's nodes in which no edge is longer than ``width``."""

    positions: Array | np.ndarray  # (n_nodes,)
    width: int = field(metadata={"static": True})

    @classmethod
    def of(cls, edges: np.ndarray, n_nodes: int) -> "Band":
        """Find a narrow ordering, on the host."""
        links = sparse.csr_matrix((np.ones(len(edges)), edges.T), (n_nodes, n_nodes))
        positions = np.argsort(reverse_cuthill_mckee(links + links.T, symmetric_mode=True))
        longest = np.ptp(positions[edges], axis=1).max(initial=1)
        return cls(positions, int(min(-(-longest // _WIDTH_STEP) * _WIDTH_STEP, n_nodes)))


class BandedGaussian(NamedTuple):
    """The law N(0, P⁻¹) of one value a node, by the blocks of P's Cholesky factor."""

    positions: Array
    factors: Array  # (n_blocks, width, width), on the diagonal
    links: Array  # the same shape; the transposes of the blocks below them

    @classmethod
    def of(cls, band: Band, edges: Array, off_diagonal: Array, diagonal: Array) -> Self:
        """Factorise P, given its entry for each edge and for each node."""
        width, positions = band.width, jnp.asarray(band.positions)
        n_blocks = -(-len(positions) // width)
        low, high = positions[edges].min(axis=1), positions[edges].max(axis=1)
        # For each block, its lower triangle and its coupling to the next block.
        slots = (low // width, high // width - low // width, high % width, low % width)
        blocks = jnp.zeros((n_blocks, 2, width, width)).at[slots].set(off_diagonal)
        diagonals = jnp.ones(n_blocks * width).at[positions].set(diagonal).reshape(-1, width)

        def eliminate(fill: Array, block: tuple[Array, Array]) -> tuple:
            (own, coupling), diagonal = block
            factor = lax.linalg.cholesky(own + jnp.diag(diagonal) - fill, symmetrize_input=False)
            link = solve_triangular(factor, coupling.T, lower=True)
            return link.T @ link, (factor, link)

        no_fill = jnp.zeros((width, width))
        return cls(positions, *lax.scan(eliminate, no_fill, (blocks, diagonals))[1])

    def whiten(self, b: Array) -> Array:
        """Return L⁻¹ b, in blocks, where P = L Lᵀ."""

        def step(passed: Array, block: tuple[Array, ...]) -> tuple[Array, Array]:
            factor, link, right = block
            solved = solve_triangular(factor, right - passed, lower=True)
            return solved @ link, solved

        shape = self.factors.shape[:2]
        blocked = jnp.zeros(shape[0] * shape[1]).at[self.positions].set(b).reshape(shape)
        return lax.scan(step, jnp.zeros(shape[1]), (self.factors, self.links, blocked))[1]

    def color(self, white: Array) -> Array:
        """Return L⁻ᵀ white, by node: P⁻¹ b for ``whiten(b)``, and a draw for ``noise(key)``."""

        def step(following: Array, block: tuple[Array, ...]) -> tuple[Array, Array]:
            factor, link, right = block
            solved = solve_triangular(factor, right - link @ following, lower=True, trans="T")
            return solved, solved

        blocks = (self.factors, self.links, white)
        solved = lax.scan(step, jnp.zeros_like(white[0]), blocks, reverse=True)[1]
        return solved.ravel()[self.positions]

    def noise(self, key: Array) -> Array:
        """Draw standard normals, in blocks."""
        return normal(key, self.factors.shape[:2])
