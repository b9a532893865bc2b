"""ArviZ's groups of one value for each draw and observation, computed from a fit on demand."""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr

from bscc_models.validation import check_integer, check_memory

_BLOCK_ENTRIES = 2_000_000
_GROUP_ENTRIES, _SECONDS = 10_000_000, 10.0  # above either, the groups are thinned
_SHORTEST_TAIL = 5  # draws
_FEWEST_DRAWS = 100  # that thinning leaves, in all chains together


class Pointwise(NamedTuple):
    """A fit's observations, and how its draws score and simulate them, on the user's scale.

    Both functions take ``draws``, a block of ascending indices into the chains laid end to end.

    Attributes
    ----------
    observed : DataArray of shape (n, ...)
        Named, with the ids along its first axis. NaN marks a missing cell, and ArviZ gets no
        observation that is missing as a whole.
    log_likelihood : callable
        ``(draws) -> (len(draws), n)``: each observation's log density given all the others.
    replicate : callable
        ``(draws, rng) -> (len(draws), n, ...)``: simulated observations.
    seconds : float
        About how long both take for one draw, if that is more than its size suggests.
    """

    observed: xr.DataArray
    log_likelihood: Callable[[np.ndarray], np.ndarray]
    replicate: Callable[[np.ndarray, np.random.Generator], np.ndarray]
    seconds: float = 0.0


def log_likelihood(posterior: xr.Dataset, pointwise: Pointwise) -> xr.DataArray:
    """Score the observations at every draw, as (chain, draw, observation)."""
    observed = pointwise.observed
    return _over_draws(posterior, 1, pointwise.log_likelihood, _one_each(observed), observed.size)


def with_pointwise(
    idata: xr.DataTree, pointwise: Pointwise, step: int | None, seed: int
) -> xr.DataTree:
    """Return the draws with ``log_likelihood``, ``posterior_predictive`` and ``observed_data``.

    The first two hold every ``step``-th draw. None thins them as their size asks, with a warning.
    """
    posterior, observed = idata["posterior"].to_dataset(), pointwise.observed
    step = _step(posterior, pointwise) if step is None else check_integer("thinning", step)
    gaps = observed.isnull().to_numpy()
    rng, seen = np.random.default_rng(seed), ~gaps.reshape(len(gaps), -1).all(axis=1)

    def replicate(draws: np.ndarray) -> np.ndarray:
        values = pointwise.replicate(draws, rng)[:, seen]
        return np.where(gaps[seen], np.nan, values) if gaps[seen].any() else values

    def score(draws: np.ndarray) -> np.ndarray:
        return pointwise.log_likelihood(draws)[:, seen]

    observed = observed[seen]
    terms = _over_draws(posterior, step, score, _one_each(observed), gaps.size)
    sampled = {
        "log_likelihood": terms.copy(data=untied(terms.to_numpy())),
        "posterior_predictive": _over_draws(posterior, step, replicate, observed, gaps.size),
    }
    groups = {name: node.to_dataset() for name, node in idata.children.items()}
    flags = {
        name: draws.astype(np.int8) for name, draws in posterior.items() if draws.dtype == bool
    }
    groups["posterior"] = posterior.assign(flags)  # ArviZ cannot summarise or plot booleans
    for name, values in sampled.items():
        groups[name] = values.to_dataset().assign_attrs(posterior.attrs, thinning=step)
    groups["observed_data"] = observed.to_dataset().assign_attrs(posterior.attrs)
    return xr.DataTree.from_dict(groups)


def untied(terms: np.ndarray) -> np.ndarray:
    """Part the (chain, draw, ...) terms of each observation whose lowest ones are tied.

    ArviZ cannot fit a Pareto tail to equal values, as those of a sure outlier are. The terms move
    by at most 1e-9 of their size, or of 1.
    """
    draws = terms.reshape(terms.shape[0] * terms.shape[1], -1)
    tied = np.sum(draws == draws.min(axis=0), axis=0) >= _SHORTEST_TAIL
    if not tied.any():
        return terms
    steps = np.random.default_rng(0).permutation(len(draws))[:, None] / len(draws)
    return (draws + 1e-9 * steps * tied * (1 + np.abs(draws))).reshape(terms.shape)


def _one_each(observed: xr.DataArray) -> xr.DataArray:
    return observed.isel(dict.fromkeys(observed.dims[1:], 0), drop=True)


def _step(posterior: xr.Dataset, pointwise: Pointwise) -> int:
    n_chains, n_draws = posterior.sizes["chain"], posterior.sizes["draw"]
    total = n_chains * n_draws
    excess = total * max(pointwise.observed.size / _GROUP_ENTRIES, pointwise.seconds / _SECONDS)
    step = max(min(math.ceil(excess), total // _FEWEST_DRAWS), 1)
    if step > 1:
        warnings.warn(
            f"To save memory and time, log_likelihood and posterior_predictive hold one draw in "
            f"{step}: {math.ceil(n_draws / step)} of each chain's {n_draws}. The posterior is "
            "whole. Choose for yourself with to_arviz(thinning=...).",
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
