"""A graph as linear algebra: differences, divergences, groups and Laplacian solves."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import qdldl
from scipy import sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from bscc_models._arrays import group_means

Solve = Callable[[np.ndarray], np.ndarray]

FEW_FIELDS = 4  # up to here, one sparse product a field beats one product with all of them
WIDEST_FACTORED = 1500  # mean envelope width past which fill makes a factorisation too dear


class EdgeSystem:
    """The incidence matrix D of a graph, and solves with DᵀRD + diagonal.

    The sparsity pattern is ordered once, so a new R costs only a numeric factorisation.

    Parameters
    ----------
    n_nodes : int
    edges : ndarray of shape (m, 2)
        Distinct pairs (i, j) with i < j.
    """

    def __init__(self, n_nodes: int, edges: np.ndarray) -> None:
        self.n_nodes, self.n_edges = n_nodes, len(edges)
        self.heads, self.tails = np.array(edges.T, dtype=np.intp, order="C")
        signs, starts = np.tile([1.0, -1.0], len(edges)), 2 * np.arange(len(edges) + 1)
        incidence = sparse.csr_array((signs, edges.ravel(), starts), (len(edges), n_nodes))
        self._transposed = incidence.T.tocsr()
        nodes = np.arange(n_nodes)
        rows, columns = np.r_[self.heads, nodes], np.r_[self.tails, nodes]
        self._upper = sparse.csc_matrix((np.arange(1.0, len(rows) + 1), (rows, columns)))
        self._slots = self._upper.data.astype(np.intp) - 1
        self._links = self._upper.T.copy()
        self._owners = nodes.astype(self._upper.indices.dtype).repeat(np.diff(self._upper.indptr))
        self._joined, self._labels = np.zeros(len(edges), dtype=bool), nodes
        self._factor: qdldl.Solver | None = None

    def differences(self, values: np.ndarray) -> np.ndarray:
        """Map node values (fields, n) to head minus tail (fields, m)."""
        result = values.take(self.heads, axis=1, mode="clip")
        result -= values.take(self.tails, axis=1, mode="clip")
        return result

    def divergence(self, flows: np.ndarray) -> np.ndarray:
        """Map edge values (fields, m) to each node's net outflow (fields, n)."""
        if len(flows) <= FEW_FIELDS:
            return np.array([self._transposed @ flow for flow in flows])
        return (self._transposed @ flows.T).T

    def degrees(self, weights: np.ndarray) -> np.ndarray:
        """Sum edge weights (m,) at each node."""
        at_heads = np.bincount(self.heads, weights, self.n_nodes).astype(float)
        return at_heads + np.bincount(self.tails, weights, self.n_nodes)

    def groups(self, joined: np.ndarray) -> np.ndarray:
        """Label the components of the edges in the mask ``joined``, from 0 in node order."""
        if not np.array_equal(joined, self._joined):
            loose = ~np.concatenate([joined, np.ones(self.n_nodes, dtype=bool)])[self._slots]
            self._links.indices = np.where(loose, self._owners, self._upper.indices)  # as loops
            self._joined, self._labels = (
                joined,
                connected_components(self._links, directed=False)[1],
            )
        return self._labels

    def matrix(self, stiffness: np.ndarray, diagonal: np.ndarray | float) -> sparse.csr_matrix:
        """Return Dᵀ diag(stiffness) D + diag(diagonal)."""
        self._fill(stiffness, diagonal)
        return (self._upper + sparse.triu(self._upper, 1).T).tocsr()

    def factor(self, stiffness: np.ndarray, diagonal: np.ndarray | float) -> Solve:
        """Return a solver for :meth:`matrix`, on (fields, n) arrays, valid until the next call."""
        if self._is_wide:
            return _ConjugateGradients(self.matrix(stiffness, diagonal))
        self._fill(stiffness, diagonal)
        if self._factor is None:
            self._factor = qdldl.Solver(self._upper, upper=True)
        else:
            self._factor.update(self._upper, upper=True)
        solve = self._factor.solve
        return lambda right: np.array([solve(field) for field in right])

    def route(self, supply: np.ndarray, conductance: np.ndarray) -> np.ndarray:
        """Return the electrical flows (fields, m) that level ``supply`` within each component.

        Flows within capacity prove that a whole component fuses, so these bound the penalty at
        which it does.
        """
        components = self.groups(conductance > 0)
        balanced = supply - group_means(supply, components).take(components, axis=1)
        degree = self.degrees(conductance)
        ground = 1e-13 * degree + (degree == 0)
        return conductance * self.differences(self.factor(conductance, ground)(balanced))

    @cached_property
    def twin(self) -> "EdgeSystem":
        """The same graph with a factorisation of its own."""
        return EdgeSystem(self.n_nodes, np.column_stack([self.heads, self.tails]))

    def _fill(self, stiffness: np.ndarray, diagonal: np.ndarray | float) -> None:
        self._upper.data = np.concatenate([-stiffness, self.degrees(stiffness) + diagonal])[
            self._slots
        ]

    @cached_property
    def _is_wide(self) -> bool:
        """Whether the graph lacks small separators, as neighbour graphs in many dimensions do."""
        if self.n_nodes <= 2 * WIDEST_FACTORED:
            return False
        pattern = self.matrix(np.ones(self.n_edges), 1.0)
        order = reverse_cuthill_mckee(pattern, symmetric_mode=True)
        ordered = pattern[order][:, order]
        first = np.minimum.reduceat(ordered.indices, ordered.indptr[:-1])
        return bool(np.mean(np.arange(self.n_nodes) - first) > WIDEST_FACTORED)


class _ConjugateGradients:
    """Jacobi-preconditioned solves, each started from the last, for slowly changing systems."""

    def __init__(self, matrix: sparse.csr_matrix) -> None:
        self._matrix, self._diagonal = matrix, matrix.diagonal()[:, None]
        self._last = np.empty(0)

    def __call__(self, right: np.ndarray) -> np.ndarray:
        right = np.ascontiguousarray(right.T)
        warm = self._last.shape == right.shape
        solution = self._last.copy() if warm else np.zeros_like(right)
        residual = right - self._matrix @ solution
        direction = residual / self._diagonal
        energy = np.einsum("ij,ij->j", residual, direction)
        floor = 1e-24 * np.sum(right**2 / self._diagonal)
        goal = max(1e-4 * energy.sum() if warm else 0.0, floor)
        tiny = np.finfo(float).tiny
        for _ in range(len(right)):
            if energy.sum() <= goal:
                break
            image = self._matrix @ direction
            step = energy / (np.einsum("ij,ij->j", direction, image) + tiny)
            solution += step * direction
            residual -= step * image
            scaled = residual / self._diagonal
            previous, energy = energy, np.einsum("ij,ij->j", residual, scaled)
            direction = scaled + energy / (previous + tiny) * direction
        self._last = solution
        return solution.T
