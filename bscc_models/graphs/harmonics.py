"""The smoothest functions on a graph, and the determinants of precisions that follow its edges.

Both use the Laplacian without weights, divided by the mean degree.
"""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, SuperLU, eigsh, splu

from bscc_models.graphs.graph import Graph

_MOST_DENSE = 600


def unit_laplacian(graph: Graph) -> sparse.csr_array:
    """Return L/d."""
    return graph.laplacian(np.ones(graph.n_edges)) * (graph.n_nodes / (2 * max(graph.n_edges, 1)))


def harmonics(graph: Graph, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest ``count`` positive eigenvalues, and their vectors with mean square 1."""
    laplacian, component = unit_laplacian(graph), graph.components()
    sizes, n_nodes = np.bincount(component), graph.n_nodes
    if count == 0:
        return np.zeros(0), np.zeros((n_nodes, 0))
    if n_nodes <= _MOST_DENSE:
        wanted = len(sizes), len(sizes) + count - 1
        values, vectors = linalg.eigh(laplacian.toarray(), subset_by_index=wanted)
        return values, vectors * np.sqrt(n_nodes)

    def centred(vector: np.ndarray) -> np.ndarray:
        return vector - (np.bincount(component, vector) / sizes)[component]

    shift = 1.0 / n_nodes**2
    factor = factorised(laplacian + shift * sparse.eye_array(n_nodes))
    inverse = LinearOperator(
        laplacian.shape, lambda v: centred(factor.solve(centred(v))), dtype=float
    )
    start = np.random.default_rng(0).normal(size=n_nodes)
    values, vectors = eigsh(inverse, count, which="LA", v0=start, tol=1e-6)
    return 1 / values[::-1] - shift, vectors[:, ::-1] * np.sqrt(n_nodes)


def log_determinants(graph: Graph, correlations: np.ndarray) -> np.ndarray:
    """Return log |(1 - ρ)I + ρL/d| for each ρ."""
    laplacian = unit_laplacian(graph)
    if graph.n_nodes <= _MOST_DENSE:
        values = linalg.eigvalsh(laplacian.toarray())
        return np.log1p(np.outer(correlations, values - 1)).sum(axis=1)
    identity = sparse.eye_array(graph.n_nodes)
    factors = (factorised((1 - rho) * identity + rho * laplacian) for rho in correlations)
    return np.array([np.log(factor.U.diagonal()).sum() for factor in factors])


def factorised(matrix: sparse.sparray) -> SuperLU:
    """Factorise a sparse positive definite matrix."""
    options = {"SymmetricMode": True}
    return splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
