"""Elementwise functions of a prior, by blocks of one length, so that each compiles once."""

from collections.abc import Callable

import jax
import numpy as np
from numpy.typing import ArrayLike

from samplers.scales.base import ScalePrior

_BLOCK = 256


def in_blocks(function: Callable, prior: ScalePrior, *arrays: ArrayLike) -> np.ndarray:
    """Return ``function(prior, *arrays)`` in float64, for arrays that broadcast together."""
    whole = np.broadcast_arrays(*(np.asarray(each, float) for each in arrays))
    shape, size = whole[0].shape, whole[0].size
    blocks = zip(*(np.resize(each, (-(-size // _BLOCK), _BLOCK)) for each in whole), strict=True)
    with jax.enable_x64(True):
        return np.concatenate([function(prior, *each) for each in blocks])[:size].reshape(shape)


def log_densities(prior: ScalePrior, log_w: ArrayLike, q: ArrayLike) -> np.ndarray:
    """Return the prior's density of each log precision."""
    return in_blocks(_log_density, prior, log_w, q)


@jax.jit
def _log_density(prior: ScalePrior, log_w: jax.Array, q: jax.Array) -> jax.Array:
    return prior.log_density(log_w, q)
