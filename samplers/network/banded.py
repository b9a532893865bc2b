"""Exact draws of a Gaussian field on a graph, by a block-tridiagonal Cholesky factorisation.

Ordered by reverse Cuthill–McKee, a neighbour graph in the plane has a band of about √n, so a draw
costs n² where a dense one costs n³. Unlike an iterative solve, its cost and accuracy do not suffer
from edge precisions that span many decades.
"""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from samplers.pytree import Pytree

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


def field_mean_and_noise(
    key: Array,
    band: Band,
    edges: Array,
    precision: Array,
    diagonal: Array,
    force: Array,
    count: int = 1,
) -> tuple[Array, Array]:
    """Return P⁻¹ force and ``count`` draws from N(0, P⁻¹), for P = Laplacian + diag(diagonal)."""
    width, positions = band.width, jnp.asarray(band.positions)
    n_blocks = -(-len(positions) // width)

    def blocked(values: Array, fill: float) -> Array:
        return jnp.full(n_blocks * width, fill).at[positions].set(values).reshape(n_blocks, width)

    low, high = positions[edges].min(axis=1), positions[edges].max(axis=1)
    degree = diagonal.at[edges].add(precision[:, None])
    # For each block, its lower triangle and its coupling to the next block.
    slots = (low // width, high // width - low // width, high % width, low % width)
    blocks = jnp.zeros((n_blocks, 2, width, width)).at[slots].set(-precision)

    def forward(carry: tuple[Array, Array], block: tuple[Array, ...]) -> tuple:
        (fill, passed), ((own, coupling), degree, force) = carry, block
        factor = jax.lax.linalg.cholesky(
            own + own.T + jnp.diag(degree) - fill, symmetrize_input=False
        )
        right = jnp.column_stack([coupling.T, force - passed])
        solved = solve_triangular(factor, right, lower=True)
        link, whitened = solved[:, :-1], solved[:, -1]
        return (link.T @ link, whitened @ link), (factor, link, whitened)

    def backward(following: Array, block: tuple[Array, ...]) -> tuple[Array, Array]:
        factor, link, right = block
        solution = solve_triangular(factor, right - link @ following, lower=True, trans="T")
        return solution, solution

    nothing = (jnp.zeros((width, width)), jnp.zeros(width))
    inputs = (blocks, blocked(degree, 1.0), blocked(force, 0.0))
    eliminated: tuple[Array, ...] = jax.lax.scan(forward, nothing, inputs)[1]
    factors, links, whitened = eliminated
    right = jnp.dstack([whitened, jax.random.normal(key, (*whitened.shape, count))])
    both = jax.lax.scan(backward, jnp.zeros_like(right[0]), (factors, links, right), reverse=True)[
        1
    ]
    fields = both.reshape(-1, 1 + count)[positions].T
    return fields[0], fields[1:]
