"""Response families with canonical links, as functions of the linear predictor η."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.special import expit, logit, xlogy

LARGEST_EXPONENT = 200.0


class Family(ABC):
    """An exponential family with cumulant A: the loss is A(η) − yη + A*(y)."""

    name: str
    support: tuple[float, float]  # of the mean

    @abstractmethod
    def cumulant(self, eta: np.ndarray) -> np.ndarray:
        """Return A(η)."""

    @abstractmethod
    def conjugate(self, mean: np.ndarray) -> np.ndarray:
        """Return A*(μ) = sup_η μη − A(η)."""

    @abstractmethod
    def mean(self, eta: np.ndarray) -> np.ndarray:
        """Return A′(η)."""

    @abstractmethod
    def variance(self, mean: np.ndarray) -> np.ndarray:
        """Return A″ at the η whose mean is given."""

    @abstractmethod
    def link(self, mean: np.ndarray) -> np.ndarray:
        """Return the η whose mean is given."""

    def deviance(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Return each row's deviance."""
        return 2 * self.loss(y, eta)

    def loss(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Return half the deviance of each row."""
        return self.cumulant(eta) - y * eta + self.conjugate(y)

    def bracket(
        self, y: np.ndarray, centre: np.ndarray, reach: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Bound the root of η − centre + reach · (A′(η) − y)."""
        other = centre - reach * (self.mean(centre) - y)
        return np.minimum(centre, other), np.maximum(centre, other)

    def prox(
        self, y: np.ndarray, centre: np.ndarray, reach: np.ndarray, guess: np.ndarray
    ) -> np.ndarray:
        """Minimise loss(η) + (η − centre)² / (2 reach) by Newton's method within a bracket."""
        low, high = self.bracket(y, centre, reach)
        eta = np.clip(guess, low, high)
        for _ in range(100):
            mean = self.mean(eta)
            slope = eta - centre + reach * (mean - y)
            step = slope / (1.0 + reach * self.variance(mean))
            if np.abs(step).max() < 1e-5:  # convergence is quadratic: this step leaves 1e-10
                return eta - step
            low, high = np.where(slope < 0, eta, low), np.where(slope > 0, eta, high)
            overshoots = np.abs(step) > np.maximum(0.5 * (high - low), 0.5)
            eta = np.where(overshoots, 0.5 * (low + high), eta - step)
        return eta


class Gaussian(Family):
    name = "gaussian"
    support = (-np.inf, np.inf)

    def cumulant(self, eta: np.ndarray) -> np.ndarray:
        return 0.5 * eta**2

    def conjugate(self, mean: np.ndarray) -> np.ndarray:
        return 0.5 * mean**2

    def loss(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return 0.5 * (y - eta) ** 2

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return np.ones_like(mean)

    def link(self, mean: np.ndarray) -> np.ndarray:
        return mean

    def prox(
        self, y: np.ndarray, centre: np.ndarray, reach: np.ndarray, guess: np.ndarray
    ) -> np.ndarray:
        return (centre + reach * y) / (1.0 + reach)


class Logistic(Family):
    name = "logistic"
    support = (0.0, 1.0)

    def cumulant(self, eta: np.ndarray) -> np.ndarray:
        return np.logaddexp(0.0, eta)

    def conjugate(self, mean: np.ndarray) -> np.ndarray:
        return xlogy(mean, mean) + xlogy(1.0 - mean, 1.0 - mean)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return expit(eta)

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean * (1.0 - mean)

    def link(self, mean: np.ndarray) -> np.ndarray:
        return logit(mean)


class Poisson(Family):
    name = "poisson"
    support = (0.0, np.inf)

    def cumulant(self, eta: np.ndarray) -> np.ndarray:
        return self.mean(eta)

    def conjugate(self, mean: np.ndarray) -> np.ndarray:
        return xlogy(mean, mean) - mean

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(eta, LARGEST_EXPONENT))

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean

    def link(self, mean: np.ndarray) -> np.ndarray:
        return np.log(mean)

    def bracket(
        self, y: np.ndarray, centre: np.ndarray, reach: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        # The root has exp(η) = y + (centre − η) / reach, which gives bounds free of exp(centre).
        high = np.log(np.maximum(y + np.maximum(centre, 0.0) / reach, 1.0))
        return np.minimum(centre - reach, 0.0), np.minimum(high, centre + reach * y)


FAMILIES: dict[str, Family] = {f.name: f for f in (Gaussian(), Logistic(), Poisson())}
