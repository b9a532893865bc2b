"""A level with its own variance."""

from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from numpy.typing import ArrayLike

from samplers.forest.kinds.base import Kind
from samplers.random import gamma, normal


@dataclass(frozen=True)
class Level(Kind):
    """y ~ N(level, variance / weight), under a normal-inverse-gamma prior.

    variance ~ InverseGamma(shape, rate), and level ~ N(0, spread × variance).

    Attributes
    ----------
    features : (p, 5)
        1, whether y is observed, the weight w, wy and wy².
    """

    spread: float | Array = 10.0
    shape: float | Array = 2.0
    rate: float | Array = 1.0

    @classmethod
    def of(cls, y: ArrayLike, weight: ArrayLike = 1.0, **prior: float) -> Self:
        """Wrap ``y`` (p,), NaN where missing, and its positive weights."""
        seen = ~np.isnan(np.asarray(y, float))
        y, weight = np.where(seen, y, 0.0), np.where(seen, weight, 0.0)
        columns = [np.ones(len(y)), seen, weight, weight * y, weight * y**2]
        return cls(np.column_stack(columns), **prior)  # type: ignore[arg-type]

    def log_marginal(self, totals: Array) -> Array:
        _, precision, shape, rate = self._posterior(totals)
        constant = self.shape * jnp.log(self.rate) - gammaln(self.shape)
        occam = jnp.log(precision * self.spread) / 2
        return constant + gammaln(shape) - shape * jnp.log(rate) - occam

    def draw(self, key: Array, totals: Array) -> dict[str, Array]:
        level_key, variance_key = jax.random.split(key)
        mean, precision, shape, rate = self._posterior(totals.T)
        variance = rate / gamma(variance_key, shape)
        level = mean + jnp.sqrt(variance / precision) * normal(level_key, mean.shape)
        return {"level": level, "variance": variance}

    def _posterior(self, totals: Array) -> tuple[Array, Array, Array, Array]:
        _, n_seen, weight, total, squares = totals
        precision = jnp.maximum(weight, 0.0) + 1 / self.spread
        scatter = jnp.maximum(squares - total**2 / precision, 0.0)
        return total / precision, precision, self.shape + n_seen / 2, self.rate + scatter / 2
