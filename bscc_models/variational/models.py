"""The variational fit of a user's NumPyro model with ``priors.fused``."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr
from numpyro.infer import init_to_median
from numpyro.infer.gibbs import conditioned

from bscc_models.errors import InputError, ModelWarning
from bscc_models.posterior.idata import to_datatree
from bscc_models.posterior.verdict import Verdict, tabulate, weigh
from bscc_models.validation import check_integer, check_number
from bscc_models.variational.approximation import (
    MOST_STEPS,
    TOLERANCE,
    approximate,
    approximation_checks,
)
from bscc_models.variational.fields import Field
from bscc_models.variational.guide import Point
from samplers.blocks import target
from samplers.blocks.conditional import Conditional, StandIns, find_blocks
from samplers.blocks.fused import FusedBlock
from samplers.blocks.position import NO_START, discrete_sites, first_position
from samplers.float64 import require_float64

_MOST_FREE = 200  # each costs a solve in every step
_SAMPLE = "Use samplers.GibbsWithinNUTS."


class VariationalFit(NamedTuple):
    """What `fit_svi` returns.

    Attributes
    ----------
    draws : dict of ndarray
        Of every latent site, along a first axis, as ``Predictive`` takes them. Each prior's τ and
        precisions are point estimates, the same in all draws.
    verdict : Verdict
    checks : DataFrame
        What the verdict rests on.
    """

    draws: dict[str, np.ndarray]
    verdict: Verdict
    checks: pd.DataFrame
    n_steps: int

    @property
    def idata(self) -> xr.DataTree:
        """The sites that vary, as one chain in ArviZ's layout."""
        return to_datatree({name: v[None] for name, v in self.draws.items() if v.strides[0]})


def fit_svi(
    model: Callable[..., Any],
    *args: Any,
    num_samples: int = 400,
    max_steps: int = MOST_STEPS,
    tol: float = TOLERANCE,
    seed: int = 0,
    progress_bar: bool = True,
    **kwargs: Any,
) -> VariationalFit:
    """Fit a Gaussian guide with the graph's sparse precision to a model that calls `fused`.

    Parameters
    ----------
    model : callable
        ``args`` and ``kwargs`` are its arguments. Its other latent sites must be continuous, with
        at most 200 numbers, and may not be hyperparameters of a `fused` prior.
    num_samples : int
        Draws to make from the guide.
    max_steps, tol
        The fit stops once ten steps change its means and spreads by less than ``tol`` standard
        deviations.

    Warns
    -----
    ModelWarning
        If the fit did not stop by itself, or the guide fails its check.
    """
    require_float64("fit_svi")
    check_number("tol", tol, low=0, strict=True)
    conditional = Conditional(conditioned(StandIns(model)), args, kwargs)
    density = _target(conditional, check_integer("seed", seed, low=0))
    names = [each.name for each in density.found]

    def named(point: Point) -> target.Point:
        blocks = {name: values.T for name, values in zip(names, point.fields, strict=True)}
        return target.Point(point.free, blocks)

    zeros = [np.zeros(density.start.blocks[name].shape[::-1]) for name in names]
    fit = approximate(
        jax.tree_util.Partial(lambda point: density.misfit(named(point))),
        [_field(each.block) for each in density.found],
        Point(np.asarray(density.start.free), zeros),
        n_draws=check_integer("num_samples", num_samples),
        seed=seed,
        max_steps=check_integer("max_steps", max_steps),
        tol=tol,
        progress_bar=progress_bar,
    )
    varying = jax.lax.map(lambda point: density.sites(named(point)), fit.draws)
    draws = {name: np.asarray(values) for name, values in varying.items()}
    for each, *logs in zip(density.found, fit.state.log_precisions, fit.state.log_tau, strict=True):
        for role, log in zip(("precision", "tau"), logs, strict=True):
            if role in each.sites:
                draws[each.sites[role]] = np.broadcast_to(np.exp(log), (num_samples, *log.shape))
    checks = approximation_checks(fit.change, fit.spread_ratio, tol)
    for check in checks:
        if not check.passed:
            warnings.warn(check.advice, ModelWarning, stacklevel=2)
    return VariationalFit(draws, weigh(checks, None, True), tabulate(checks, None), fit.n_steps)


def _target(model: Conditional, seed: int) -> target.Target:
    """Split the model into its fused values and the rest, or say why it cannot be."""
    start = jax.jit(lambda key: first_position(key, model, init_to_median, {}).sites)
    sites = start(jax.random.key(seed))
    if any(np.isnan(value).any() for value in sites.values()):
        raise InputError(NO_START.removesuffix(" Or give init_params."))
    found = find_blocks(model.given(sites).trace())
    if not found:
        raise InputError("The model has no priors.fused. For such a model use numpyro.infer.SVI.")
    ours = {site for each in found for site in each.sites.values()}
    discrete = [each.name for each in found if not isinstance(each.block, FusedBlock)]
    if discrete := discrete + discrete_sites(sites, found):
        raise InputError(f"The site {discrete[0]!r} is discrete, so no Gaussian fits it. {_SAMPLE}")
    free = {name: value for name, value in sites.items() if name not in ours}
    density = target.Target(model.given({name: sites[name] for name in ours}), free)
    if (size := len(density.start.free)) > _MOST_FREE:
        raise InputError(
            f"The model has {size:,} latent numbers besides its fused values, and the guide takes "
            f"{_MOST_FREE}. {_SAMPLE}"
        )
    elsewhere = density.blocks_at(jax.tree.map(lambda part: part + 0.3, density.start))
    for here, there in zip(density.found, elsewhere, strict=True):
        if not np.array_equal(_hyperparameters(here.block), _hyperparameters(there.block)):
            raise InputError(
                f"A hyperparameter of {here.name!r} depends on another site, which the guide "
                f"cannot follow. Make it a number, or leave τ to the prior. Or: {_SAMPLE}"
            )
    return density


def _hyperparameters(block: Any) -> list[Any]:
    return jax.tree.leaves((block.shrinkage, block.scale, block.tau, block.spread))


def _field(block: Any) -> Field:
    graph, learns_tau = block.graph, block.tau is None
    q, scale = np.prod(block.shape) * graph.shares, block.scale if learns_tau else block.tau
    arrays = graph.edges, graph.weights, q, graph.components
    return Field(*arrays, block.shrinkage, float(scale), learns_tau, float(block.spread))
