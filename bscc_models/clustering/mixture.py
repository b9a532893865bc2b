"""A Gaussian mixture, and a test of whether it explains the gaps in a table.

A neighbour graph follows any shape but cannot tell where overlapping clouds end. A mixture can,
when the clusters are such clouds; the test says when they are not.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax
from sklearn.utils.extmath import randomized_svd

from bscc_models.clustering.cuts import embed
from bscc_models.clustering.metric import some_rows, usual_neighbors
from bscc_models.graphs.graph import Graph

_ROWS_PER_DIMENSION = 20
_MOST_DIMENSIONS = 10
_RIDGE = 0.01  # of the mean variance within clusters
_SIMULATIONS = 19  # a one-sided rank test at the 5% level
_CHECKED_ROWS = 800


class Mixture(NamedTuple):
    """Shares (K,), means (K, d) and lower Cholesky factors of the covariances (K, d, d)."""

    shares: np.ndarray
    means: np.ndarray
    roots: np.ndarray

    def log_joint(self, Z: np.ndarray) -> np.ndarray:
        """Return the log density of each row and cluster, up to a constant: shape (n, K)."""
        pairs = zip(self.means, np.linalg.inv(self.roots), strict=True)
        squares = np.column_stack([(((Z - mean) @ inv.T) ** 2).sum(axis=1) for mean, inv in pairs])
        log_volumes = np.log(np.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)
        return np.log(self.shares) - log_volumes - squares / 2

    def memberships(self, Z: np.ndarray) -> np.ndarray:
        return softmax(self.log_joint(Z), axis=1)

    def log_likelihood(self, Z: np.ndarray) -> float:
        return float(logsumexp(self.log_joint(Z), axis=1).sum())

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        labels = rng.choice(len(self.shares), n, p=self.shares)
        noise = rng.normal(size=(n, self.means.shape[1]))
        return self.means[labels] + np.einsum("nij,nj->ni", self.roots[labels], noise)


def leading_components(points: np.ndarray) -> np.ndarray:
    """Project on as many principal axes as the rows can estimate covariances for."""
    size = int(np.clip(len(points) // _ROWS_PER_DIMENSION, 2, _MOST_DIMENSIONS))
    left, spread, _ = randomized_svd(points - points.mean(axis=0), size, random_state=0)
    return (left * spread)[:, spread > 1e-6 * spread[0]]


def fit_mixture(
    Z: np.ndarray, memberships: np.ndarray, steps: int = 30, weights: np.ndarray | None = None
) -> Mixture:
    """Run EM from (n, K) memberships. Each covariance is shrunk towards the pooled one."""
    d = Z.shape[1]
    pseudo_rows, floor = 2 * d + 2, 1e-10 * Z.var(axis=0).mean()
    for _ in range(steps):
        mass = memberships if weights is None else memberships * weights[:, None]
        counts = mass.sum(axis=0) + 1e-9
        means = mass.T @ Z / counts[:, None]
        scatter = np.array([(m * (Z - c).T) @ (Z - c) for m, c in zip(mass.T, means, strict=True)])
        pooled = scatter.sum(axis=0) / counts.sum()
        pooled += (_RIDGE * np.trace(pooled) / d + floor) * np.eye(d)
        covariances = (scatter + pseudo_rows * pooled) / (counts + pseudo_rows)[:, None, None]
        mixture = Mixture(counts / counts.sum(), means, np.linalg.cholesky(covariances))
        memberships = mixture.memberships(Z)
    return mixture


def explains_gaps(mixture: Mixture, Z: np.ndarray, n_clusters: int) -> bool:
    """Whether tables simulated from the mixture fall into ``n_clusters`` as readily as Z does."""

    def cohesion(points: np.ndarray) -> float:
        graph = Graph.knn(points, usual_neighbors(len(points)))
        return float(embed(graph.adjacency(), n_clusters)[0][1:].mean())

    rng = np.random.default_rng(0)
    Z = Z[some_rows(len(Z), _CHECKED_ROWS)]
    observed = cohesion(Z)
    return any(cohesion(mixture.sample(len(Z), rng)) < observed for _ in range(_SIMULATIONS))
