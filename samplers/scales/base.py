"""What every shrinkage prior provides."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from samplers.pytree import Pytree


class Scales(NamedTuple):
    """The state of a prior: one precision, and the variable it is conjugate with, per factor."""

    precision: Array
    auxiliary: Array


class ScalePrior(Pytree, ABC):
    """A law for the precision w of each Gaussian factor w^(q/2) exp(-w s / 2).

    ``s`` is the factor's squared norm in units of the noise variance and ``q`` is its number of
    dimensions, which need not be whole. Factors are independent, and all methods are elementwise.
    Subclasses are frozen dataclasses whose hyperparameters are pytree leaves, so a new value of
    a hyperparameter compiles nothing.
    """

    name: ClassVar[str]

    @abstractmethod
    def sample(self, key: Array, q: Array) -> Scales:
        """Draw from the prior, shaped like ``q``."""

    @abstractmethod
    def update(self, key: Array, scales: Scales, s: Array, q: Array) -> Scales:
        """Make one Gibbs pass over the scales, given the squared norms."""

    @abstractmethod
    def log_density(self, log_w: Array, q: Array) -> Array:
        """Return the density of log w, with the auxiliary variable integrated out."""

    @abstractmethod
    def rescale(self, scales: Scales, log_c: Array, q: Array) -> tuple[Scales, Array]:
        """Multiply w by exp(log_c), moving the auxiliary variable along where it is tied to w.

        Returns the new state and the log prior ratio, Jacobian included, for a Metropolis step.
        """

    def overrelax(self, key: Array, scales: Scales, s: Array, q: Array) -> Scales:
        """Leave the same conditional invariant as ``update``, but move to its other side.

        It may be slow to forget a poor state, so a kernel must call ``update`` between times.
        """
        return self.update(key, scales, s, q)

    def start(self, precision: Array) -> Scales:
        """Return a state with the given precisions, from which ``update`` can go on."""
        return Scales(precision, jnp.ones_like(precision))

    def sites(self, scales: Scales) -> dict[str, Array]:
        """Name the state as the NumPyro twin does, less the prefix that the model adds."""
        return {"precision": scales.precision, "auxiliary": scales.auxiliary}
