"""A level or a line, with its own variance, for nodes that have a place along a chain."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from numpy.typing import ArrayLike

from samplers.forest.kinds.base import Kind
from samplers.random import gamma, normal

RISE = 2.0  # a line's rise from end to end has this many times the prior deviation of its level


class Sums(NamedTuple):
    """A region's totals by name. Products are weighted, or are those of whitened rows."""

    size: Array
    places: Array
    observed: Array
    one_one: Array
    one_t: Array
    t_t: Array
    one_y: Array
    t_y: Array
    y_y: Array


class _Posterior(NamedTuple):
    """slope ~ N(slope, v / slope_precision); level ~ N(level - lean × slope, v / precision)."""

    level: Array
    precision: Array
    lean: Array
    slope: Array
    slope_precision: Array
    shape: Array
    flat_rate: Array
    sloped_rate: Array
    log_flat: Array
    log_sloped: Array


@dataclass(frozen=True)
class Line(Kind):
    """y ~ N(level + slope × (t - the region's mean t), variance / weight).

    variance ~ InverseGamma(shape, rate) and level ~ N(center, spread × variance). With probability
    ``share`` a region of N nodes has slope ~ N(0, spread × variance × (RISE / N)²), and else 0.

    Attributes
    ----------
    features : (p, 9)
        Each node's term of `Sums`.
    """

    spread: float | Array = 10.0
    shape: float | Array = 2.0
    rate: float | Array = 1.0
    share: float | Array = 0.5
    center: float | Array = 0.0

    @classmethod
    def of(cls, y: ArrayLike, weight: ArrayLike = 1.0, **prior: float) -> Self:
        """Wrap ``y`` (p,) in the chain's order, NaN where missing, and its positive weights."""
        seen = ~np.isnan(np.asarray(y, float))
        y, w = np.where(seen, y, 0.0), np.where(seen, weight, 0.0)
        t = np.arange(len(y)) - len(y) // 2
        columns = [np.ones(len(y)), t, seen, w, w * t, w * t**2, w * y, w * t * y, w * y**2]
        return cls(np.column_stack(columns), **prior)  # type: ignore[arg-type]

    def log_marginal(self, totals: Array) -> Array:
        law = self._posterior(Sums(*totals))
        constant = self.shape * jnp.log(self.rate) - gammaln(self.shape)
        return constant + gammaln(law.shape) + jnp.logaddexp(law.log_flat, law.log_sloped)

    def draw(self, key: Array, totals: Array) -> dict[str, Array]:
        form_key, variance_key, value_key = jax.random.split(key, 3)
        law = self._posterior(Sums(*totals.T))
        sloped = jax.random.bernoulli(form_key, jax.nn.sigmoid(law.log_sloped - law.log_flat))
        variance = jnp.where(sloped, law.sloped_rate, law.flat_rate) / gamma(
            variance_key, law.shape
        )
        shocks = jnp.sqrt(variance) * normal(value_key, (2, len(totals)))
        slope = jnp.where(sloped, law.slope + shocks[0] / jnp.sqrt(law.slope_precision), 0.0)
        level = self.center + law.level - law.lean * slope + shocks[1] / jnp.sqrt(law.precision)
        return {"level": level, "slope": slope, "sloped": sloped, "variance": variance}

    def _posterior(self, sums: Sums) -> _Posterior:
        count = jnp.maximum(sums.size, 1.0)
        middle = sums.places / count
        one_t = sums.one_t - middle * sums.one_one
        t_t = sums.t_t - middle * (sums.one_t + one_t)
        one_y = sums.one_y - self.center * sums.one_one
        t_y = sums.t_y - middle * sums.one_y - self.center * one_t
        y_y = sums.y_y - self.center * (sums.one_y + one_y)

        precision = jnp.maximum(sums.one_one, 0.0) + 1 / self.spread
        level, lean = one_y / precision, one_t / precision
        slope_prior = (count / RISE) ** 2 / self.spread
        slope_precision = jnp.maximum(t_t - lean * one_t, 0.0) + slope_prior
        slope = (t_y - lean * one_y) / slope_precision
        scatter = y_y - level * one_y
        flat_rate = self.rate + jnp.maximum(scatter, 0.0) / 2
        sloped_rate = self.rate + jnp.maximum(scatter - slope**2 * slope_precision, 0.0) / 2

        shape, occam = self.shape + sums.observed / 2, precision * self.spread
        log_flat = jnp.log1p(-self.share) - jnp.log(occam) / 2 - shape * jnp.log(flat_rate)
        occam = occam * slope_precision / slope_prior
        log_sloped = jnp.log(self.share) - jnp.log(occam) / 2 - shape * jnp.log(sloped_rate)
        rates = (flat_rate, sloped_rate)
        return _Posterior(
            level, precision, lean, slope, slope_precision, shape, *rates, log_flat, log_sloped
        )
