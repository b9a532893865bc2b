"""The rows' likelihood, and the Gaussian form in the predictor η that stands in for it."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, nn
from numpy.typing import ArrayLike

from samplers.pytree import Pytree
from samplers.random.polya_gamma import polya_gamma, weighted_polya_gamma

FAMILIES = ("logistic", "gaussian", "poisson")


class Form(NamedTuple):
    """The factor exp(κη − ωη²/2) of each row."""

    omega: Array
    kappa: Array


@dataclass(frozen=True)
class Response(Pytree):
    """Each row's y follows the family at η + offset, and counts ``weights`` times."""

    y: Any
    offset: Any
    weights: Any
    family: str = field(metadata={"static": True})
    is_weighted: bool = field(metadata={"static": True})  # by other weights than 0 and 1

    @classmethod
    def of(cls, y: ArrayLike, family: str, offset: ArrayLike, weights: ArrayLike) -> "Response":
        """Give every row its own offset and weight, on the host."""
        if family not in FAMILIES:
            raise ValueError(f"family must be one of {', '.join(FAMILIES)}; got {family!r}.")
        values = np.asarray(y, float)
        offsets, counts = (np.full(len(values), each, float) for each in (offset, weights))
        return cls(values, offsets, counts, family, not np.isin(counts, (0, 1)).all())

    def log_likelihoods(self, eta: Array, sigma2: Array) -> Array:
        """Return each row's log-likelihood, up to terms in neither η nor σ²."""
        eta = eta + self.offset
        if self.family == "gaussian":
            return -0.5 * self.weights * ((self.y - eta) ** 2 / sigma2 + jnp.log(sigma2))
        cumulant = nn.softplus(eta) if self.family == "logistic" else jnp.exp(eta)
        return self.weights * (self.y * eta - cumulant)

    def form(self, key: Array, eta: Array, typical_eta: Array, sigma2: Array) -> Form:
        """Return the likelihood as a Gaussian form.

        With ω ~ PG(weight, η) it is exact for a binary y too. For counts it is the expansion about
        ``typical_eta``, and a draw under it must be corrected by `log_error`.
        """
        if self.family == "poisson":
            omega = self.weights * jnp.exp(typical_eta + self.offset)
            return Form(omega, self.weights * self.y - omega + omega * typical_eta)
        if self.family == "gaussian":
            return Form(self.weights / sigma2, self.weights * (self.y - self.offset) / sigma2)
        if self.is_weighted:
            omega = weighted_polya_gamma(key, self.weights, eta + self.offset)
        else:
            omega = self.weights * polya_gamma(key, eta + self.offset)
        return Form(omega, self.weights * (self.y - 0.5) - omega * self.offset)

    def log_error(self, form: Form, eta: Array) -> Array:
        """Return the log of the counts' likelihood over its form, up to a constant."""
        linear = self.weights * self.y - form.kappa + form.omega * eta / 2
        return jnp.sum(linear * eta - self.weights * jnp.exp(eta + self.offset))
