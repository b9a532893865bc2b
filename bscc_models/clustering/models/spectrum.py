"""What the pilot needs to know about a weighted Laplacian L: exactly, or by random probes."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from scipy.linalg import eigh, eigh_tridiagonal
from scipy.sparse.csgraph import reverse_cuthill_mckee

from bscc_models.graphs.graph import Graph
from samplers.gaussian.layout import Layout, lay_out, squared_differences
from samplers.gaussian.leverages import forest_leverages
from samplers.gaussian.sparse import GraphPrecision
from samplers.padding import pad, padded_size

DENSE_ROWS = 1200
_PROBES = 40
_SMOOTHING_STEPS = 10
_FOREST_NODES = 4e6  # nodes × forests
_TRACE_PROBES = 8
_LANCZOS_STEPS = 30
_SMALLEST_PROBED_SHIFT = 1e-2  # leverages barely change below it, and solves would crawl


class Leverages(NamedTuple):
    """The dimensions that each factor governs in the prior, and how many of them the data fix."""

    prior: np.ndarray
    determined: np.ndarray


class Spectrum:
    """The eigenvalues of L as a quadrature rule: Σ f(e_k) ≈ Σ masses × f(nodes)."""

    nodes: np.ndarray
    masses: np.ndarray

    def log_evidence(self, v: np.ndarray) -> np.ndarray:
        """Return -½ log det(I + (L + v I)⁻¹) for each v."""
        return -self.masses @ np.log1p(1 / (self.nodes[:, None] + v)) / 2

    def column_leverages(self, v: np.ndarray) -> Leverages:
        """Return r_j = v_j tr (L + v_j I)⁻¹, and its determined part."""
        precision = self.nodes[:, None] + v
        return Leverages(
            self.masses @ (v / precision), self.masses @ (v / precision / (1 + precision))
        )

    def squares(self, v: np.ndarray) -> np.ndarray:
        """Return x_jᵀ (I + (L + v I)⁻¹)⁻¹ x_j for each column and each v: shape (p, len(v))."""
        raise NotImplementedError

    def centers(self, v: np.ndarray) -> np.ndarray:
        """Return the posterior mean, whose column j is (L + (1 + v_j) I)⁻¹ x_j."""
        raise NotImplementedError

    def edge_leverages(self, v: np.ndarray) -> Leverages:
        """Return q_e = w_e Σ_j (the resistance across e in L + v_j I), and its determined part."""
        raise NotImplementedError

    def exponents(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return q and r for the calibrated prior. No set of edges gets more than it governs."""
        return self.edge_leverages(v).prior, self.column_leverages(v).prior


Analysis = Callable[[np.ndarray, Graph, np.ndarray], Spectrum]


def spectrum(X: np.ndarray, graph: Graph, w: np.ndarray) -> Spectrum:
    """Decompose L if it is small, and probe it otherwise."""
    return (Decomposed if len(X) <= DENSE_ROWS else Probed)(X, graph, w)


class Decomposed(Spectrum):
    """Exact, from one eigendecomposition."""

    def __init__(self, X: np.ndarray, graph: Graph, w: np.ndarray) -> None:
        values, self.vectors = eigh(graph.laplacian(w).toarray(), driver="evd")
        self.nodes, self.masses = np.maximum(values, 0), np.ones(len(X))
        self.rotated, self.edges, self.w = self.vectors.T @ X, graph.edges, w

    def squares(self, v: np.ndarray) -> np.ndarray:
        return (self.rotated**2).T @ (1 - 1 / (1 + self.nodes[:, None] + v))

    def centers(self, v: np.ndarray) -> np.ndarray:
        return self.vectors @ (self.rotated / (1 + self.nodes[:, None] + v))

    def edge_leverages(self, v: np.ndarray) -> Leverages:
        first, second = self.edges.T
        precision = self.nodes[:, None] + v

        def across(variances: np.ndarray) -> np.ndarray:
            root = self.vectors * np.sqrt(variances.sum(axis=1))
            covariance = root @ root.T
            own = covariance.diagonal()
            return self.w * np.maximum(own[first] + own[second] - 2 * covariance[first, second], 0)

        return Leverages(across(1 / precision), across(1 / precision / (1 + precision)))


class Probed(Spectrum):
    """Lanczos quadrature for traces and quadratic forms, and random draws for leverages.

    The time goes into fetching each row's neighbours, so the rows are renumbered to bring those
    close together in memory.
    """

    def __init__(self, X: np.ndarray, graph: Graph, w: np.ndarray) -> None:
        laplacian = graph.laplacian(w)
        order = reverse_cuthill_mckee(laplacian, symmetric_mode=True)
        self.places = np.argsort(order)
        self.X, self.w, self.edges = X[order], w, self.places[graph.edges]
        self.size, n_edges = padded_size(len(X), 1), padded_size(len(w), 1)
        self.padded = lay_out(pad(self.edges, n_edges), self.size), pad(w, n_edges)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(X), _TRACE_PROBES))
        nodes, masses = _lanczos_rules(laplacian[order][:, order], np.hstack([signs, self.X]))
        self.nodes, self.masses = nodes[:_TRACE_PROBES].ravel(), masses[:_TRACE_PROBES].ravel()
        self.masses = self.masses / _TRACE_PROBES
        self.column_nodes, self.column_masses = nodes[_TRACE_PROBES:], masses[_TRACE_PROBES:]

    def squares(self, v: np.ndarray) -> np.ndarray:
        kept = 1 - 1 / (1 + self.column_nodes[:, :, None] + v)
        return np.einsum("jk,jkv->jv", self.column_masses, kept)

    def centers(self, v: np.ndarray) -> np.ndarray:
        width = padded_size(len(v), 1)
        with jax.enable_x64(True):
            solved = _solve(*self.padded, 1 + pad(v, width), pad(self.X, self.size, width))
        return np.asarray(solved)[self.places, : len(v)]

    def edge_leverages(self, v: np.ndarray) -> Leverages:
        """Probe columns in proportion to their leverage, and match the totals to the traces."""
        precision = self.nodes[:, None] + v
        shares = self.nodes[:, None] / precision
        totals = self.masses @ shares, self.masses @ (shares / (1 + precision))
        order = np.argsort(v)
        cumulative = np.cumsum(totals[0][order])
        quantiles = (np.arange(_PROBES) + 0.5) / _PROBES * cumulative[-1]
        chosen = order[np.searchsorted(cumulative, quantiles)]
        shifts = np.maximum(v[chosen], _SMALLEST_PROBED_SHIFT)
        with jax.enable_x64(True):
            probed = _probe(
                *self.padded, shifts, 1 / totals[0][chosen], np.arange(self.size) < len(self.X)
            )
            parts = [np.maximum(self.w * np.asarray(part)[: len(self.w)], 0) for part in probed]
        return Leverages(*(a * t.sum() / a.sum() for a, t in zip(parts, totals, strict=True)))

    def exponents(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A probed leverage that is too high lets its precision run away; a forest's cannot."""
        n_forests = int(np.clip(_FOREST_NODES / len(self.X), 40, 1000))
        return forest_leverages(self.edges, self.w, v, len(self.X), n_forests)


class Local(Spectrum):
    """From each node's own edges alone, for the bags, whose columns all have one v.

    An edge's leverage is taken with every other node of the graph short-circuited. That can only
    lower it, so the posterior is proper, and on a neighbour graph it is close.
    """

    def __init__(self, X: np.ndarray, graph: Graph, w: np.ndarray) -> None:
        self.X, self.w, self.edges, self.adjacency = X, w, graph.edges, graph.adjacency(w)
        self.nodes, self.masses = self.adjacency.sum(axis=1), np.ones(len(X))

    def squares(self, v: np.ndarray) -> np.ndarray:
        return (self.X * (self.X - self.centers(v))).sum(axis=0)[:, None]

    def centers(self, v: np.ndarray) -> np.ndarray:
        return self._smoothed

    def edge_leverages(self, v: np.ndarray) -> Leverages:
        others = np.maximum(self.nodes[self.edges.T] - self.w, 0) + v[0]
        prior, posterior = (
            len(v) * self.w / (self.w + a * b / (a + b)) for a, b in (others, others + 1)
        )
        return Leverages(prior, prior - posterior)

    @cached_property
    def _smoothed(self) -> np.ndarray:
        """Jacobi steps towards (L + I)⁻¹ X. Only the gaps between neighbours need to settle."""
        centers, inverse = self.X, 1 / (1 + self.nodes[:, None])
        for _ in range(_SMOOTHING_STEPS):
            centers = 0.2 * centers + 0.8 * inverse * (self.X + self.adjacency @ centers)
        return centers


@jax.jit
def _solve(layout: Layout, w: jax.Array, shift: jax.Array, b: jax.Array) -> jax.Array:
    return GraphPrecision(layout, w, shift).solve(b, 1e-3).value


@jax.jit
def _probe(
    layout: Layout, w: jax.Array, v: jax.Array, importance: jax.Array, is_row: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """With u ~ N(0, P⁻¹) and t = (P + I)⁻¹ u, the mean of u tᵀ is P⁻¹ - (P + I)⁻¹."""
    prior = GraphPrecision(layout, w, v)
    u = prior.solve(prior.perturbation(jax.random.key(0), len(is_row)) * is_row[:, None], 0.1).value
    t = GraphPrecision(layout, w, 1 + v).solve(u, 0.01).value
    first, second = layout.edges.T
    crossed = (u[first] - u[second]) * (t[first] - t[second])
    return (squared_differences(layout, u) * importance).sum(1), (crossed * importance).sum(1)


def _lanczos_rules(matrix: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Gauss rules for bᵀ f(matrix) b, one row for each column b of ``starts``."""
    norms = np.linalg.norm(starts, axis=0)
    vector, before, link = starts / norms, np.zeros_like(starts), np.zeros_like(norms)
    diagonal, links = [], []
    for _ in range(_LANCZOS_STEPS):
        image = matrix @ vector
        image -= np.multiply(link, before, out=before)
        diagonal.append(np.einsum("ij,ij->j", vector, image))
        image -= np.multiply(diagonal[-1], vector, out=before)
        link = np.sqrt(np.einsum("ij,ij->j", image, image))
        before, vector = vector, np.divide(image, np.maximum(link, 1e-300), out=image)
        links.append(link)
    pairs = zip(np.transpose(diagonal), np.transpose(links[:-1]), strict=True)
    rules = [eigh_tridiagonal(*pair, lapack_driver="stev") for pair in pairs]
    nodes = np.maximum([values for values, _ in rules], 0)
    return nodes, np.array([vectors[0] ** 2 for _, vectors in rules]) * norms[:, None] ** 2
