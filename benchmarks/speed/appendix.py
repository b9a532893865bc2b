"""The baseline for speed: the paper's Gibbs sweeps written directly in NumPy and SciPy."""

import numpy as np
from scipy import linalg, stats


class AppendixSampler:
    """One Cholesky factorisation per column, on the complete graph, with unit hyperparameters."""

    def __init__(self, X: np.ndarray, prior: str) -> None:
        self.X, self.prior, self.rng = X, prior, np.random.default_rng(0)
        self.pairs = np.triu_indices(len(X), 1)
        self.w, self.v, self.sigma2 = np.full(len(self.pairs[0]), 0.01), np.ones(X.shape[1]), 1.0

    def sweep(self) -> None:
        X, rng, (n, p) = self.X, self.rng, self.X.shape
        S = np.zeros((n, n))
        S[self.pairs] = -self.w
        S += S.T
        S -= np.diag(S.sum(axis=1))
        A = np.empty_like(X)
        for j in range(p):
            root = linalg.cholesky(S + (self.v[j] + 1) * np.eye(n), check_finite=False)
            noise = linalg.solve_triangular(root, rng.normal(size=n), check_finite=False)
            mean = linalg.cho_solve((root, False), X[:, j], check_finite=False)
            A[:, j] = mean + np.sqrt(self.sigma2) * noise
        gaps = ((A[self.pairs[0]] - A[self.pairs[1]]) ** 2).sum(axis=1)
        norms = (A**2).sum(axis=0)
        self.w = self._precisions(self.prior, self.w, gaps / self.sigma2)
        column_prior = "laplace" if self.prior == "laplace" else "neg"
        self.v = self._precisions(column_prior, self.v, norms / self.sigma2)
        squares = ((X - A) ** 2).sum() + self.w @ gaps + self.v @ norms
        self.sigma2 = squares / 2 / rng.gamma((n * p + len(gaps) + p) / 2)

    def _precisions(self, prior: str, w: np.ndarray, s: np.ndarray) -> np.ndarray:
        rng = self.rng
        if prior == "horseshoe":
            xi = rng.exponential(1 / (1 + w))
            return rng.exponential(1 / (s / 2 + xi))
        rate = np.ones_like(s)
        if prior == "neg":
            rate = np.sqrt(2 * rng.gamma(2, 1 / (1 / w + 0.25)))
        if prior == "dirichlet_laplace":
            root = np.sqrt(2 * np.sqrt(s))
            rate = 1 / stats.geninvgauss.rvs(-0.5, root, scale=root, random_state=rng)
        return rng.wald(rate / np.sqrt(s), rate**2)
