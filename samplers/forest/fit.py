"""The likelihood as the moves that hold the other clusters' values fixed see it."""

from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import Array


class Profile(Protocol):
    """The log likelihood as a function of the one value that a set of nodes shares."""

    def gain(self, old: Array, new: Array) -> Array:
        """Return its change when the value goes from ``old`` to ``new``."""

    def approximate(self, prior_precision: Array) -> tuple[Array, Array]:
        """Return the mean and precision of a normal law near the value's posterior."""


class Fit(Protocol):
    """A pytree that holds the likelihood at the present parameters."""

    def profile(self, totals: Array, value: Array) -> Profile:
        """Isolate the nodes whose features sum to ``totals`` and which now have ``value``."""

    def moved(self, totals: Array, old: Array, new: Array) -> Self:
        """Return the fit after those nodes' value has changed."""


class Quadratic(NamedTuple):
    """The profile ``slope`` θ - ``curvature`` θ²/2 of a Gaussian likelihood."""

    curvature: Array
    slope: Array

    def gain(self, old: Array, new: Array) -> Array:
        return (new - old) * (self.slope - self.curvature * (new + old) / 2)

    def approximate(self, prior_precision: Array) -> tuple[Array, Array]:
        precision = jnp.maximum(self.curvature, 0.0) + prior_precision
        return self.slope / precision, precision
