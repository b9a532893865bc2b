"""A rate of events."""

from dataclasses import dataclass
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from numpy.typing import ArrayLike

from samplers.forest.kinds.base import Kind
from samplers.random import gamma


@dataclass(frozen=True)
class Rate(Kind):
    """y ~ Poisson(exposure × rate), where rate ~ Gamma(shape, shape / mean).

    Attributes
    ----------
    features : (p, 3)
        1, the exposure and y.
    """

    mean: float | Array = 1.0
    shape: float | Array = 1.0

    @classmethod
    def of(cls, y: ArrayLike, exposure: ArrayLike = 1.0, **prior: float) -> Self:
        """Wrap counts ``y`` (p,), NaN where missing, and their exposures."""
        seen = ~np.isnan(np.asarray(y, float))
        columns = [np.ones(len(seen)), np.where(seen, exposure, 0.0), np.where(seen, y, 0.0)]
        return cls(np.column_stack(columns), **prior)  # type: ignore[arg-type]

    def log_marginal(self, totals: Array) -> Array:
        shape, exposure = self._posterior(totals)
        constant = self.shape * jnp.log(self.shape / self.mean) - gammaln(self.shape)
        return constant + gammaln(shape) - shape * jnp.log(exposure)

    def draw(self, key: Array, totals: Array) -> dict[str, Array]:
        shape, exposure = self._posterior(totals.T)
        return {"rate": gamma(key, shape) / exposure}

    def _posterior(self, totals: Array) -> tuple[Array, Array]:
        _, exposure, y = jnp.maximum(totals, 0.0)
        return self.shape + y, self.shape / self.mean + exposure
