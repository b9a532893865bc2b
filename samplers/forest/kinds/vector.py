"""A vector of levels, one for each of several signals."""

from dataclasses import dataclass
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from samplers.forest.kinds.base import Kind
from samplers.forest.loops import dot
from samplers.random import normal


@dataclass(frozen=True)
class Vector(Kind):
    """y ~ N(vector, I / weight), where vector ~ N(0, diag(spread)).

    Any covariance of the noise and any of the vectors take this form in the basis that
    diagonalises both.

    Attributes
    ----------
    features : (p, 2 + d)
        1, the weight w, and wy.
    spread : scalar or (d,)
    """

    spread: float | Array = 1.0

    @classmethod
    def of(cls, y: ArrayLike, weight: ArrayLike = 1.0, spread: ArrayLike = 1.0) -> Self:
        """Wrap ``y`` (p, d) and its weights (p,). A row with a NaN is missing as a whole."""
        y = np.asarray(y, float)
        seen = ~np.isnan(y).any(axis=1)
        weight = np.where(seen, weight, 0.0)
        columns = [np.ones(len(y)), weight, weight[:, None] * np.nan_to_num(y)]
        return cls(np.column_stack(columns), np.asarray(spread, float))  # type: ignore[arg-type]

    def log_marginal(self, totals: Array) -> Array:
        inflation = 1 + jnp.maximum(totals[1], 0.0) * self.spread
        terms = totals[2:] ** 2 * self.spread / inflation - jnp.log(inflation)
        return dot(terms, jnp.full(terms.shape, 0.5))

    def draw(self, key: Array, totals: Array) -> dict[str, Array]:
        variance, total = self.spread / (1 + totals[:, 1:2] * self.spread), totals[:, 2:]
        return {"vector": variance * total + jnp.sqrt(variance) * normal(key, total.shape)}
