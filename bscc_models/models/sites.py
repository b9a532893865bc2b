"""Sample statements and plates that the zoo's models share."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from bscc_models.errors import InputError
from bscc_models.models.arguments import as_floats


def sample_array(name: str, law: dist.Distribution) -> Array:
    """Sample a site as a JAX array, also where a handler has put a NumPy one in its place."""
    return jnp.asarray(numpyro.sample(name, law))


def is_predicting() -> bool:
    """Tell whether the model runs under ``Predictive``, which masks all of it."""
    return numpyro.get_mask() is False


def is_simulated(y: Any) -> bool:
    """Tell whether the data are to be drawn: if there are none, and always under ``Predictive``.

    It would otherwise hand back the data that it was given, and a check would look perfect.
    """
    return y is None or is_predicting()


def each_draw(key: Array, shape: tuple[int, ...], draw: Callable[[Array], Array]) -> Array:
    """Stack independent draws in the given shape."""
    draws = jax.lax.map(draw, jax.random.split(key, math.prod(shape)))
    return draws.reshape(*shape, *draws.shape[1:])


def observe(
    name: str, law: dist.Distribution, y: Any, seen: Any = True, event_dim: int = 0
) -> None:
    """Observe ``y`` where it is ``seen`` and not NaN, or simulate all of it; see `is_simulated`.

    ``law`` is that of each cell, and the last ``event_dim`` axes make up one observation.
    """
    if is_simulated(y):
        numpyro.sample(name, law.to_event(event_dim))
        return
    y = as_floats(y)
    if y.shape != law.shape():
        raise InputError(f"{name} must have the shape {law.shape()}; got {y.shape}.")
    numpyro.sample(name, law.mask(seen & ~jnp.isnan(y)).to_event(event_dim), obs=y)


def derived(name: str, value: Array) -> Array:
    """Record a deterministic site, which ``Predictive`` takes from the draws if they have it.

    A kernel reports such a site in place of those that it is made from, and ``Predictive`` would
    otherwise make it afresh from their priors.
    """
    if is_predicting():
        return sample_array(name, dist.Delta(value, validate_args=False))
    return jnp.asarray(numpyro.deterministic(name, value))


def plate(name: str, size: int) -> AbstractContextManager[Any]:
    """Return a plate that may be empty, as that of the edges is in a graph without any."""
    return numpyro.plate(name, size) if size else nullcontext()


class ClusterPlate(numpyro.plate):
    """The plate ``cluster``, which is as long as the draws that a handler puts in its sites.

    A kernel keeps room for fewer clusters than there are nodes. Without such draws the plate has
    ``capacity`` entries, or else one for each node. Its first site's law must have no batch axis.
    """

    def __init__(self, capacity: int | None, n_nodes: int) -> None:
        super().__init__("cluster", capacity or n_nodes)
        self._is_open = True

    def process_message(self, msg: dict[str, Any]) -> None:
        law = msg.get("fn")
        super().process_message(msg)
        if self._is_open and msg["type"] == "sample":  # unexpanded, the law scores any length
            msg["fn"], msg["kwargs"]["sample_shape"] = law, (self.size,)

    def postprocess_message(self, msg: dict[str, Any]) -> None:
        if self._is_open and msg["type"] == "sample":
            self._is_open = False
            self.size = self.subsample_size = len(msg["value"])
