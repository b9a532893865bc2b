"""What `GibbsWithinNUTS` needs of a prior on a graph, and the scales that all such priors have."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from samplers.metropolis import random_walk
from samplers.random import normal
from samplers.scales import Horseshoe, ScalePrior

# A block's sites by role, such as "value" and "tau". Values are (rows, d) here, whatever their
# shape in the model.
Own = dict[str, Array]
# From the nodes' values (p, d), every term of the log density of the sites outside the block.
Terms = Callable[[Array], Array]


class Metric(NamedTuple):
    """A square root of a guess at the values' conditional covariance.

    Attributes
    ----------
    color : (rows, d) -> (rows, d)
        Turns standard normals into a change of the values.
    whiten : (p, d) -> (rows, d)
        Its transpose, for a gradient with respect to the nodes' values.
    """

    color: Callable[[Array], Array]
    whiten: Callable[[Array], Array]


class Memory(Protocol):
    """A pytree that a block carries from sweep to sweep."""

    def cautions(self) -> dict[str, tuple[Array, str]]:
        """Return, for each kind of trouble, whether it has come, and a warning with a {name}."""


@dataclass(frozen=True, eq=False)
class Block(ABC):
    """One use of a prior in a model. The prior hangs it on its values' site, as ``infer["block"]``.

    Hyperparameters may be functions of other sites, so a block is read from a trace when needed.

    Attributes
    ----------
    shape : tuple of int
        Of one node's value, which has d numbers.
    scale, tau
        τ ~ HalfCauchy(scale), unless ``tau`` gives it.
    """

    shape: tuple[int, ...]
    shrinkage: ScalePrior
    scale: Any
    tau: Any

    suffixes: ClassVar[dict[str, str]]  # each role's site is the prior's name and then this

    def site_names(self, name: str) -> dict[str, str]:
        """Return the name of each role's site."""
        learned = {"tau": "_tau"} if self.tau is None else {}
        return {role: name + suffix for role, suffix in (self.suffixes | learned).items()}

    @abstractmethod
    def start(self, key: Array) -> Own:
        """Return first values of the sites. Different keys give dispersed ones."""

    @abstractmethod
    def first_memory(self, key: Array, own: Own, terms: Terms) -> Memory:
        """Return what `move` starts from."""

    @abstractmethod
    def move(
        self, key: Array, own: Own, memory: Any, terms: Terms, curvature: Array, pace: Array
    ) -> tuple[Own, Any]:
        """Make moves that keep the posterior, given the other sites.

        ``curvature`` (p, d) is a positive guess at the likelihood's. ``pace`` is how far to adapt,
        and is 0 after warm-up.
        """

    @abstractmethod
    def metric(self, own: Own, curvature: Array) -> Metric:
        """Return the metric for NUTS, which may not depend on ``own["value"]``."""

    def nodes(self, own: Own) -> Array:
        """Return the nodes' values, (p, d)."""
        return own["value"]

    def tau_of(self, own: Own) -> Array:
        """Return τ, learned or given."""
        return own["tau"] if self.tau is None else jnp.asarray(self.tau)

    def moved_scales(
        self, key: Array, own: Own, squares: Array, q: Array, active: Array, floor: float = 0.0
    ) -> Own:
        """Update the precisions w and τ, given the factors (w/τ²)^(q/2) exp(-w squares / 2τ²).

        Only the ``active`` factors are there, and w's prior has the further factor
        exp(-w floor / 2). The last step trades τ against every w, which the values cannot see.
        """
        local_key, tau_key, step_key, trade_key = jax.random.split(key, 4)
        tau, prior = self.tau_of(own), self.shrinkage
        norm = jnp.where(active, squares / tau**2 + floor, 1.0)
        scales = prior.update(local_key, prior.start(own["precision"]), norm, q)
        if self.tau is not None:
            return own | {"precision": scales.precision}
        law, total = Horseshoe(self.scale), jnp.sum(scales.precision * squares, where=active)
        overall = law.update(tau_key, law.start(tau**-2), total, jnp.sum(q, where=active)).precision

        def log_density(log_c: Array) -> Array:
            moved, log_ratio = prior.rescale(scales, log_c, q)
            local = jnp.sum(log_ratio - floor * moved.precision / 2, where=active)
            return local + law.log_density(jnp.log(overall) - log_c, jnp.ones(()))

        steps = 5 / jnp.sqrt(active.sum() + 1.0) * normal(step_key, (2,))
        c = jnp.exp(random_walk(trade_key, log_density, 0.0, steps))
        return own | {"precision": scales.precision * c, "tau": (overall / c) ** -0.5}

    def first_tau(self, key: Array) -> Own:
        """Return τ's site, if it has one, within a decade below its prior's scale."""
        tau = self.scale * 10 ** -jax.random.uniform(key)
        return {"tau": tau} if self.tau is None else {}
