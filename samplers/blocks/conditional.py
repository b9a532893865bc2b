"""A user's model, seen from one block of NumPyro's ``Gibbs``."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.infer.gibbs import GIBBS_SITES_KWARG, with_conditioning
from numpyro.infer.util import constrain_fn, potential_energy, unconstrain_fn
from numpyro.primitives import Messenger

from samplers.blocks.base import Block, Own, Terms

Sites = dict[str, Array]


class StandIns(Messenger):
    """Swap in the priors' cheap laws, and leave discrete sites to be sampled, not enumerated."""

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample":
            msg["fn"] = msg["infer"].get("stand_in", msg["fn"])
            msg["infer"] = {key: value for key, value in msg["infer"].items() if key != "enumerate"}


class Found(NamedTuple):
    """A block under the name that it has in the model."""

    name: str
    block: Block

    @property
    def sites(self) -> dict[str, str]:
        return self.block.site_names(self.name)

    def read(self, sites: Sites) -> Own:
        """Pick out the block's sites, by role."""
        own = {role: jnp.asarray(sites[name]) for role, name in self.sites.items()}
        return own | {"value": own["value"].reshape(len(own["value"]), -1)}

    def written(self, own: Own) -> Sites:
        """Undo `read`, for any of the roles."""
        own = own | {"value": self.shaped(own["value"])}
        return {self.sites[role]: value for role, value in own.items()}

    def shaped(self, rows: Array) -> Array:
        return rows.reshape(len(rows), *self.block.shape)


def find_blocks(trace: dict[str, Any]) -> list[Found]:
    """Return the blocks of a trace, in its order."""
    tagged = ((name, site.get("infer", {}).get("block")) for name, site in trace.items())
    return [Found(name.removesuffix(tag.suffixes["value"]), tag) for name, tag in tagged if tag]


@dataclass(frozen=True)
class Conditional:
    """A model that ``numpyro.infer.gibbs.conditioned`` has wrapped, with its arguments."""

    model: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    @property
    def fixed(self) -> Sites:
        """The sites that are conditioned on."""
        return self.kwargs.get(GIBBS_SITES_KWARG, {})

    def given(self, sites: Sites) -> Self:
        """Condition on more sites. A deterministic one may be among them."""
        return replace(self, kwargs=with_conditioning(self.kwargs, sites))

    def without(self, names: Iterable[str]) -> Self:
        """Leave sites out of the density."""
        return replace(self, model=handlers.block(self.model, hide=list(names)))

    def trace(self) -> dict[str, Any]:
        return handlers.trace(self._seeded).get_trace(*self.args, **self.kwargs)

    def potential(self, free: Sites) -> Array:
        """Return minus the log density of the other sites' unconstrained values."""
        return potential_energy(self._seeded, self.args, self.kwargs, free)

    def log_density(self) -> Array:
        """Return the log density with every site fixed; -inf if one has left its support."""
        sites = [site for site in self.trace().values() if site["type"] == "sample"]
        latent = (site for site in sites if site["name"] in self.fixed)
        inside = jnp.array([jnp.all(site["fn"].support(site["value"])) for site in latent])
        return jnp.where(inside.all(), sum(_scaled_terms(site).sum() for site in sites), -jnp.inf)

    def constrained(self, free: Sites) -> Sites:
        return constrain_fn(self._seeded, self.args, self.kwargs, free)

    def unconstrained(self, sites: Sites) -> Sites:
        return unconstrain_fn(self._seeded, self.args, self.kwargs, sites)

    def terms(self, found: Found) -> Terms:
        """Return the rest of the density as a function of a block's nodes. All sites are fixed."""
        rest = self.without(found.sites.values())

        def evaluate(nodes: Array) -> Array:
            trace = rest.given({found.name: found.shaped(nodes)}).trace()
            sites = [site for site in trace.values() if site["type"] == "sample"]
            return jnp.concatenate([jnp.zeros(1), *map(_scaled_terms, sites)])

        return evaluate

    @property
    def _seeded(self) -> Callable[..., Any]:
        """A ``param`` site may want a key for its first value."""
        return handlers.seed(self.model, 0)


def _scaled_terms(site: dict[str, Any]) -> Array:
    if site["scale"] is None:
        return jnp.ravel(_elementwise(site["fn"], site["value"]))
    law = site["fn"]
    scale = jnp.reshape(site["scale"], jnp.shape(site["scale"]) + (1,) * _hidden_axes(law))
    return jnp.ravel(scale * _elementwise(law, site["value"]))


def _elementwise(law: dist.Distribution, value: Array) -> Array:
    """Return the log density without the sum that ``to_event`` asks for."""
    if isinstance(law, dist.Independent):
        return _elementwise(law.base_dist, value)
    return jnp.asarray(law.log_prob(value))


def _hidden_axes(law: dist.Distribution) -> int:
    if isinstance(law, dist.Independent):
        return law.reinterpreted_batch_ndims + _hidden_axes(law.base_dist)
    return 0
