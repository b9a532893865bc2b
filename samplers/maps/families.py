"""How an observation depends on its node's level. Every method is elementwise."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from scipy.special import betaln, gammaln

from samplers.forest.loops import get
from samplers.padding import pad
from samplers.pytree import Pytree
from samplers.tloho.counts import BinomialFit, CountFit, CountProfile, PoissonFit

_LOGISTIC_SCALE = 0.6  # a logistic law of this scale is close to a normal one, with longer tails


class Offer(NamedTuple):
    """A new noise for a node that is no outlier.

    Attributes
    ----------
    log_evidence
        Near the log density of the observation, with the noise integrated out.
    excess, old_excess
        The log importance weights of the new and the present noise, less ``log_evidence``.
    """

    noise: Array
    log_evidence: Array
    excess: Array
    old_excess: Array


@dataclass(frozen=True)
class Family(Pytree, ABC):
    """One observation at each node.

    Attributes
    ----------
    y, exposure : (p,)
        Finite, and the exposure positive, also where nothing is ``seen``.
    offset : (p,)
        What is added to the level.
    stray_a, stray_b, stray : (p,)
        The two parameters of an outlier's law, and the log density of y under it, less the terms
        that `log_likelihood` leaves out.
    """

    y: Array
    exposure: Array
    seen: Array
    offset: Array
    stray_a: Array
    stray_b: Array
    stray: Array
    name: ClassVar[str]
    is_count: ClassVar[bool]

    @classmethod
    def of(
        cls,
        y: ArrayLike,
        exposure: ArrayLike = 1.0,
        offset: ArrayLike = 0.0,
        stray: tuple[float, float] = (1.0, 1.0),
    ) -> Self:
        """Wrap ``y`` (p,), which is NaN where missing."""
        given = (np.asarray(each, float) for each in (y, exposure, offset, *stray))
        arrays: list[Any] = [each.copy() for each in np.broadcast_arrays(*given)]
        y, exposure, offset, a, b = np.nan_to_num(arrays[0]), *arrays[1:]
        log_stray = cls._log_stray(y, exposure, a, b)
        return cls(y, exposure, ~np.isnan(arrays[0]), offset, a, b, log_stray)  # type: ignore[arg-type]

    @staticmethod
    @abstractmethod
    def _log_stray(y: Any, exposure: Any, a: Any, b: Any) -> Any: ...

    def padded(self, n_nodes: int) -> Self:
        """Add nodes where nothing is seen, on the host."""
        ones = jax.tree.map(lambda array: pad(array, n_nodes, fill=1), self)
        return replace(ones, seen=pad(self.seen, n_nodes))

    def at(self, node: Array) -> Self:
        """Return one node's observation."""
        return jax.tree.map(lambda array: get(array, node), self)

    @property
    @abstractmethod
    def root_weight(self) -> Array:
        """What the noise is multiplied by to give it one variance."""

    @abstractmethod
    def log_likelihood(self, level: Array) -> Array:
        """Return the terms of the log density that depend on the level."""

    @abstractmethod
    def expand(self, level: Array) -> tuple[Array, Array]:
        """Return the slope of `log_likelihood`, and minus its second derivative."""

    @abstractmethod
    def grip(self, curvature: Array, tightness: Array) -> Array:
        """Return the share of a change in the mean that the observation makes the noise undo."""

    @abstractmethod
    def offer(self, mean: Array, centre: Array, tightness: Array, old: Array, lot: Array) -> Offer:
        """Propose a noise whose prior is N(``centre``, 1 / ``tightness``), from a uniform."""


@dataclass(frozen=True)
class Measurements(Family):
    """y is the offset plus the level, so it fixes the noise. An outlier is Cauchy(a, b)."""

    name: ClassVar[str] = "gaussian"
    is_count: ClassVar[bool] = False

    @staticmethod
    def _log_stray(y: Any, exposure: Any, a: Any, b: Any) -> Any:
        return np.log(b / np.pi) - 2 * np.log(np.hypot(b, y - a))

    @property
    def root_weight(self) -> Array:
        return jnp.sqrt(self.exposure)

    def log_likelihood(self, level: Array) -> Array:
        return jnp.zeros_like(level)

    def expand(self, level: Array) -> tuple[Array, Array]:
        return jnp.zeros_like(level), jnp.zeros_like(level)

    def grip(self, curvature: Array, tightness: Array) -> Array:
        return jnp.ones_like(tightness)

    def offer(self, mean: Array, centre: Array, tightness: Array, old: Array, lot: Array) -> Offer:
        noise, zero = self.y - self.offset - mean, jnp.zeros_like(mean)
        log_density = (jnp.log(tightness / (2 * jnp.pi)) - tightness * (noise - centre) ** 2) / 2
        return Offer(noise, log_density, zero, zero)


@dataclass(frozen=True)
class _Counts(Family):
    """A count whose natural parameter is the offset plus the level."""

    is_count: ClassVar[bool] = True
    link: ClassVar[type[CountFit]]

    @property
    def root_weight(self) -> Array:
        return jnp.ones_like(self.exposure)

    def log_likelihood(self, level: Array) -> Array:
        eta = self.offset + level
        return self.y * eta - self.exposure * self.link(self.offset).cumulant(eta)[0]

    def expand(self, level: Array) -> tuple[Array, Array]:
        _, mean, variance = self.link(self.offset).cumulant(self.offset + level)
        return self.y - self.exposure * mean, self.exposure * variance

    def grip(self, curvature: Array, tightness: Array) -> Array:
        return curvature / (curvature + tightness)

    def offer(self, mean: Array, centre: Array, tightness: Array, old: Array, lot: Array) -> Offer:
        profile = CountProfile(self.link(self.offset + mean + centre), self.exposure, self.y)
        mode, precision = profile.approximate(tightness)
        scale = _LOGISTIC_SCALE / jnp.sqrt(precision)

        def log_target(step: Array) -> Array:
            return self.log_likelihood(mean + centre + step) - tightness * step**2 / 2

        def excess(step: Array) -> Array:
            distance = jnp.abs(step - mode) / scale
            return log_target(step) - peak + distance + 2 * jnp.log1p(jnp.exp(-distance)) + constant

        peak, constant = log_target(mode), jnp.log(_LOGISTIC_SCALE / jnp.sqrt(2 * jnp.pi))
        step = mode + scale * jnp.log(lot / (1 - lot))
        log_evidence = peak + jnp.log(tightness / precision) / 2
        return Offer(centre + step, log_evidence, excess(step), excess(old - centre))


@dataclass(frozen=True)
class Poisson(_Counts):
    """y ~ Poisson(exposure × exp(offset + level)). An outlier's rate is Gamma(a, b)."""

    name: ClassVar[str] = "poisson"
    link: ClassVar[type[CountFit]] = PoissonFit

    @staticmethod
    def _log_stray(y: Any, exposure: Any, a: Any, b: Any) -> Any:
        return gammaln(a + y) - gammaln(a) + a * np.log(b) - (a + y) * np.log(b + exposure)


@dataclass(frozen=True)
class Binomial(_Counts):
    """y ~ Binomial(exposure, logistic(offset + level)). An outlier's chance is Beta(a, b)."""

    name: ClassVar[str] = "binomial"
    link: ClassVar[type[CountFit]] = BinomialFit

    @staticmethod
    def _log_stray(y: Any, exposure: Any, a: Any, b: Any) -> Any:
        return betaln(a + y, b + exposure - y) - betaln(a, b)
