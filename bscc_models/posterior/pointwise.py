"""ArviZ's groups of one value for each draw and observation, computed from a fit on demand."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr

from bscc_models.validation import check_integer, check_memory

_BLOCK_ENTRIES = 2_000_000
_GROUP_ENTRIES = 10_000_000  # above which a group is thinned
_FEWEST_DRAWS = 100  # that thinning leaves, in all chains together


class Pointwise(NamedTuple):
    """A fit's observations, and how its draws score and simulate them, on the user's scale.

    Both functions take ``draws``, a block of ascending indices into the chains laid end to end.

    Attributes
    ----------
    observed : DataArray of shape (n, ...)
        Named, with the ids along its first axis. Observations that are wholly missing are left
        out, and NaN marks a missing cell of the others.
    log_likelihood : callable
        ``(draws) -> (len(draws), n)``: each observation's log density given all the others.
    replicate : callable
        ``(draws, rng) -> (len(draws), n, ...)``: simulated observations.
    cost : float
        How many times more a draw costs than its size suggests. Costly fits are thinned sooner.
    """

    observed: xr.DataArray
    log_likelihood: Callable[[np.ndarray], np.ndarray]
    replicate: Callable[[np.ndarray, np.random.Generator], np.ndarray]
    cost: float = 1.0


def log_likelihood(posterior: xr.Dataset, pointwise: Pointwise, step: int = 1) -> xr.DataArray:
    """Score the observations at every ``step``-th draw, as (chain, draw, observation)."""
    observed = pointwise.observed
    one_each = observed.isel(dict.fromkeys(observed.dims[1:], 0), drop=True)
    return _over_draws(posterior, step, pointwise.log_likelihood, one_each, observed.size)


def with_pointwise(
    idata: xr.DataTree, pointwise: Pointwise, step: int | None, seed: int
) -> xr.DataTree:
    """Return the draws with ``log_likelihood``, ``posterior_predictive`` and ``observed_data``.

    The first two hold every ``step``-th draw. None thins them as their size asks, with a warning.
    """
    posterior, observed = idata["posterior"].to_dataset(), pointwise.observed
    step = _step(posterior, pointwise) if step is None else check_integer("thinning", step)
    rng, gaps = np.random.default_rng(seed), observed.isnull().to_numpy()

    def replicate(draws: np.ndarray) -> np.ndarray:
        values = pointwise.replicate(draws, rng)
        return np.where(gaps, np.nan, values) if gaps.any() else values

    sampled = {
        "log_likelihood": log_likelihood(posterior, pointwise, step),
        "posterior_predictive": _over_draws(posterior, step, replicate, observed, observed.size),
    }
    groups = {name: node.to_dataset() for name, node in idata.children.items()}
    for name, values in sampled.items():
        groups[name] = values.to_dataset().assign_attrs(posterior.attrs, thinning=step)
    groups["observed_data"] = observed.to_dataset().assign_attrs(posterior.attrs)
    return xr.DataTree.from_dict(groups)


def _step(posterior: xr.Dataset, pointwise: Pointwise) -> int:
    n_chains, n_draws = posterior.sizes["chain"], posterior.sizes["draw"]
    room = max(_GROUP_ENTRIES / (pointwise.observed.size * pointwise.cost), _FEWEST_DRAWS)
    step = int(min(np.ceil(n_chains * n_draws / room), max(n_chains * n_draws // _FEWEST_DRAWS, 1)))
    if step > 1:
        warnings.warn(
            f"This fit is large, so log_likelihood and posterior_predictive hold one draw in "
            f"{step}: {-(-n_draws // step)} of each chain's {n_draws}. The posterior is whole. "
            "Choose for yourself with to_arviz(thinning=...).",
            stacklevel=4,
        )
    return step


def _over_draws(
    posterior: xr.Dataset,
    step: int,
    function: Callable[[np.ndarray], np.ndarray],
    like: xr.DataArray,
    width: int,
) -> xr.DataArray:
    """Apply a function to blocks of draws, whose work takes ``width`` numbers for each."""
    n_chains, n_draws = posterior.sizes["chain"], posterior.sizes["draw"]
    draws = np.arange(n_chains * n_draws).reshape(n_chains, n_draws)[:, ::step].ravel()
    what = f"{len(draws):,} draws for each of {len(like):,} observations"
    check_memory(16.0 * len(draws) * like.size, what, "Use to_arviz(thinning=...) to keep fewer.")
    length = max(_BLOCK_ENTRIES // width, 1)
    values = np.concatenate([function(draws[k : k + length]) for k in range(0, len(draws), length)])
    coords = {"chain": posterior["chain"], "draw": posterior["draw"][::step], **like.coords}
    shaped = values.reshape(n_chains, -1, *like.shape)
    return xr.DataArray(shaped, coords, ("chain", "draw", *like.dims), like.name)
