"""Each edge's chance to be in a random spanning tree, at the cost of a sparse factorisation."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from samplers.host_loops import compiled


def tree_shares(edges: np.ndarray, conductances: np.ndarray, components: np.ndarray) -> np.ndarray:
    """Return conductance times effective resistance, for edges that are each listed once."""
    n = len(components)
    roots = np.unique(components, return_index=True)[1]
    if len(edges) == n - len(roots):
        return np.ones(len(edges))
    links = sparse.csr_array((conductances, edges.T), (n, n))
    degree = links.sum(axis=0) + links.sum(axis=1)
    degree[roots] += degree[roots] + (degree[roots] == 0)  # ground one node of each component
    grounded = sparse.csc_array(sparse.diags_array(degree) - links - links.T)
    factor = splu(grounded, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    lower = sparse.csc_array(sparse.tril(factor.L, -1))
    own, below = _selected_inverse(lower.indptr, lower.indices, lower.data, factor.U.diagonal())
    low, high = np.sort(factor.perm_c[edges], axis=1).T
    shared = sparse.csc_array((below, lower.indices, lower.indptr), (n, n))[high, low]
    return np.clip(conductances * (own[low] + own[high] - 2 * shared), 0.0, 1.0)


@compiled
def _selected_inverse(
    starts: np.ndarray, rows: np.ndarray, factor: np.ndarray, pivots: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the inverse of L D Lᵀ on the diagonal and on L's pattern (Takahashi, 1973)."""
    n = len(pivots)
    own, below, column, total = np.empty(n), np.empty(len(rows)), np.zeros(n), np.zeros(n)
    for j in range(n - 1, -1, -1):
        here = rows[starts[j] : starts[j + 1]]
        column[here], total[here] = factor[starts[j] : starts[j + 1]], 0.0
        for k in here:
            inner = own[k] * column[k]
            for at in range(starts[k], starts[k + 1]):
                inner += below[at] * column[rows[at]]
                total[rows[at]] += below[at] * column[k]
            total[k] += inner
        below[starts[j] : starts[j + 1]] = -total[here]
        own[j] = 1 / pivots[j] + np.sum(column[here] * total[here])
        column[here] = 0.0
    return own, below
