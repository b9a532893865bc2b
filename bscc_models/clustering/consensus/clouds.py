"""Gaussian clouds. A graph follows any shape, but cannot tell where overlapping clouds end."""

from typing import NamedTuple

import numpy as np

_RIDGE = 0.01  # of the mean variance within clusters
_SETTLED = 0.2  # a gain in log likelihood too small to go on for
_UNLIKE = 2.0  # Box's M per degree of freedom, from which clusters get their own covariances


class Mixture(NamedTuple):
    """Each cloud's log density times its share, as coefficients (K, ·) of `moments`."""

    coefficients: np.ndarray
    log_likelihood: float

    def memberships(self, moments: np.ndarray) -> np.ndarray:
        return _normalized(moments @ self.coefficients.T)[0]


def moments(Z: np.ndarray) -> np.ndarray:
    """Return 1, z and z zᵀ for each row: all that a Gaussian needs of it."""
    return np.hstack([np.ones((len(Z), 1)), Z, (Z[:, :, None] * Z[:, None]).reshape(len(Z), -1)])


def indicators(labels: np.ndarray, size: int) -> np.ndarray:
    """Return the (n, size) array with a 1 in each row's cluster."""
    return np.eye(size)[labels]


def k_means(points: np.ndarray, labels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Move rows to the nearest weighted mean, from labels that may be -1, keeping every cluster."""
    size = labels.max() + 1
    for _ in range(10):
        mass = np.eye(size, dtype=weights.dtype)[labels] * (weights * (labels >= 0))[:, None]
        means = mass.T @ points / mass.sum(axis=0)[:, None]
        moved = np.argmax(points @ means.T - (means**2).sum(axis=1) / 2, axis=1)
        if (moved == labels).all() or not np.bincount(moved, minlength=size).all():
            return np.where(labels < 0, moved, labels)
        labels = moved
    return labels


def spread_within(points: np.ndarray, labels: np.ndarray, weights: np.ndarray) -> float:
    """Return the weighted sum of squares about the clusters' means, which k-means lowers."""
    mass = indicators(labels, labels.max() + 1) * weights[:, None]
    between = ((mass.T @ points) ** 2).sum(axis=1) / (mass.sum(axis=0) + 1e-300)
    return float(weights @ (points**2).sum(axis=1) - between.sum())


def fit_mixture(
    moments: np.ndarray, labels: np.ndarray, weights: np.ndarray, steps: int, alike: bool = False
) -> Mixture:
    """Run up to ``steps`` of EM from labels, on weighted rows.

    The clouds share one covariance if they are said to be ``alike`` or start out looking so.
    Otherwise each one's is shrunk towards the pooled one.
    """
    size, d = labels.max() + 1, int(np.sqrt(moments.shape[1] - 1))
    memberships, reached = indicators(labels, size), -np.inf
    for step in range(steps):
        totals = (memberships * weights[:, None]).T @ moments
        counts = totals[:, 0] + 1e-9
        means, own = totals[:, 1 : d + 1] / counts[:, None], counts[:, None, None]
        scatter = totals[:, d + 1 :].reshape(size, d, d) - own * means[:, :, None] * means[:, None]
        pooled = scatter.sum(axis=0) / max(counts.sum() - size, 1)
        pooled += (_RIDGE * np.trace(pooled) / d + 1e-10) * np.eye(d)
        covariances = (scatter + (2 * d + 2) * pooled) / (own + 2 * d + 1)
        if step == 0 and not alike:
            box = counts @ (np.linalg.slogdet(pooled)[1] - np.linalg.slogdet(covariances)[1])
            alike = box < _UNLIKE * (size - 1) * d * (d + 1) / 2
        covariances = pooled[None] if alike else covariances
        precisions = np.broadcast_to(np.linalg.inv(covariances), scatter.shape)
        slopes = np.einsum("kij,kj->ki", precisions, means)
        lost = np.linalg.slogdet(covariances)[1] + (slopes * means).sum(axis=1)
        constants = np.log(counts / counts.sum()) - (lost + d * np.log(2 * np.pi)) / 2
        coefficients = np.hstack([constants[:, None], slopes, -precisions.reshape(size, -1) / 2])
        memberships, log_densities = _normalized(moments @ coefficients.T)
        before, reached = reached, float(weights @ log_densities)
        if reached - before < _SETTLED:
            break
    return Mixture(coefficients, reached)


def _normalized(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows' softmax and their log sums, in one pass."""
    top = logs.max(axis=1, keepdims=True)
    shares = np.exp(np.maximum(logs - top, -50))
    totals = shares.sum(axis=1, keepdims=True)
    return shares / totals, (top + np.log(totals))[:, 0]
