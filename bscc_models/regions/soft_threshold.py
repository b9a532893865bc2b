"""Regression whose coefficients are a smooth field, set to zero where it is weak."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bscc_models.errors import ConvergenceWarning, warn
from bscc_models.estimators.sampling import Plan, Sampling
from bscc_models.inputs.frames import columns_of
from bscc_models.models.field import choose_knots, field_basis, knot_grid, place_columns
from bscc_models.models.soft_threshold import FieldRegression, ridge_start, soft_thresholded_gp
from bscc_models.posterior.idata import pooled, to_datatree
from bscc_models.posterior.reliability import Result
from bscc_models.posterior.verdict import Check
from bscc_models.regions.checks import MOST_DIVERGENCES, divergence_advice, field_checks
from bscc_models.regions.node_posterior import LinearPosterior, NodeReader
from bscc_models.regions.observed import Design
from bscc_models.validation import check_memory
from samplers.nuts import NUTSKernel
from samplers.runner import Chains
from samplers.runner.stretches import Stretches, Target

_PLAN = Plan(num_warmup=500, first=300, least_budget=500, sweep_seconds=0, draws=500)
_PILOT = {"num_chains": 1, "num_samples": 50, "thinning": 1}


class SoftThresholdedGPRegressor(LinearPosterior):
    """Bayesian regression with a soft-thresholded Gaussian process on the coefficients.

    It suits coefficients that fade smoothly to zero, where T-LoHo suits sharp borders.

    Parameters
    ----------
    coordinates : array of shape (p, d) with d ≤ 3, or Graph, optional
        Where each column of X lies; by default evenly along a line. A graph must be a lattice
        or carry coordinates. A frame is matched to X's columns by its index, and its longitude
        and latitude are projected so that distances keep their proportions.
    n_knots : int, optional
        Knots along the longest axis; more allow finer detail. By default 50, 15 or 7 in one,
        two or three dimensions, and fewer for few columns.
    fit_intercept, standardize, num_chains, num_warmup, num_samples, thinning, random_state
        As in `TLoHoRegressor`.

    Attributes
    ----------
    coef_ : ndarray of shape (p,)
        Posterior means, on the scale of the data.
    inclusion_probabilities_ : ndarray of shape (p,)
        That a coefficient is not zero.
    labels_ : ndarray of shape (p,)
        Groups the coefficients as zero (inclusion below a half), positive or negative.
    """

    coordinates: Any
    n_knots: int | None

    def __init__(
        self,
        coordinates: Any = None,
        n_knots: int | None = None,
        fit_intercept: bool = True,
        standardize: bool = True,
        *,
        num_chains: int = 4,
        num_warmup: int | None = None,
        num_samples: int | None = None,
        thinning: int | None = None,
        random_state: Any = None,
        progress_bar: bool = False,
    ) -> None:
        self._keep_arguments(locals())

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """Sample the posterior with NUTS. The arguments are those of `TLoHoRegressor.fit`."""
        self._read(X, y, groups)
        lengths = self._lengths()
        self.graph_, points = place_columns(self.coordinates, self.n_features_in_, columns_of(X))
        n_draws = (lengths.num_samples or _PLAN.first) // (lengths.thinning or 1)
        self.n_knots_ = count_knots(points, self.n_knots, lengths.num_chains * n_draws)
        self._points = points
        self._discount(self._pilot_errors)
        self._sample(self._sampling())
        return self._conclude()

    def _target(self, design: Design) -> Target:
        warmup = _PLAN.num_warmup if self.num_warmup is None else self.num_warmup
        return field_target(
            design, field_basis(self._points, self.n_knots_), self.fit_intercept, warmup
        )

    def _pilot_errors(self, design: Design) -> np.ndarray:
        target: Any = self._target(design)
        lengths = {"num_warmup": target.kernel.num_warmup, **_PILOT}
        coef = Stretches.begin(target, seed=self.seed_, **lengths).chains.draws["coef"][0]
        return self.y_fit_ - coef @ self.X_fit_.T

    def _sampling(self) -> Sampling:
        if not hasattr(self, "_points"):  # which earlier versions did not keep
            names = pd.Index(self.feature_names_in_) if hasattr(self, "feature_names_in_") else None
            self._points = place_columns(self.coordinates, self.n_features_in_, names)[1]
        design = self._design()
        target = self._target(design)
        dims = {"coef": ["feature"], "y": ["row"]}
        coords = {"feature": self._feature_names(), "row": self.row_ids_}

        def lay_out(chains: Chains) -> xr.DataTree:
            groups: Any = {"sample_stats": chains.stats, "observed_data": {"y": self.y_fit_}}
            return to_datatree(chains.draws, **groups, dims=dims, coords=coords)

        def summarise(idata: xr.DataTree, chains: Chains) -> None:
            self.column_scales_ = design.column_scales
            self._set_coefficients("mean")
            self.inclusion_probabilities_ = self.positive_probability_ + self.negative_probability_
            sign = np.where(self.inclusion_probabilities_ > 0.5, 1 + (self.coef_ < 0), 0)
            self.labels_ = np.unique(sign, return_inverse=True)[1]
            self.divergence_rate_ = rate = float(chains.stats["diverging"].mean())
            if rate > MOST_DIVERGENCES:
                warn(divergence_advice(rate), ConvergenceWarning)

        # A sweep is up to 255 gradients, each of two products.
        products = design.X.size + design.X.shape[1] * self.n_knots_ ** self._points.shape[1]
        plan = _PLAN._replace(
            sweep_seconds=2e-3 + 1e-7 * products, draw_bytes=32 * len(self._points)
        )
        return Sampling(target, plan, lay_out, summarise, self._results())

    def _results(self) -> dict[str, Result]:
        nuisances = {"noise level": "sigma2", "threshold": "threshold"}
        others = {name: Result([site], "nuisance") for name, site in nuisances.items()}
        return {"coefficients": Result(["coef"]), **others}

    def _suits_accelerator(self) -> bool:
        return True

    def _checks(self) -> list[Check]:
        return field_checks(self)

    def _node_reader(self) -> NodeReader:
        return lambda nodes: pooled(self.idata_, "coef")[:, nodes]


def count_knots(points: np.ndarray, given: int | None, n_draws: int) -> int:
    """Return the number of knots along the longest axis, if their draws fit in memory."""
    p = len(points)
    n_knots = choose_knots(points, given)
    total = float(np.prod(knot_grid(points, n_knots)[1], dtype=float))
    what = f"A field of {total:,.0f} knots and {p:,} columns"
    check_memory(32 * (total + n_draws) * (total + p), what, "Lower n_knots, or raise thinning.")
    return n_knots


def field_target(design: Design, basis: np.ndarray, fit_intercept: bool, num_warmup: int) -> Target:
    """Return NUTS on the field's posterior, whose draws are read on the user's scale."""
    X, y, column_scales, unit, weights = design
    x_mean, y_mean = (fit_intercept * np.average(a, axis=0, weights=weights) for a in (X, y))
    row_norm = np.linalg.norm(X - x_mean) / np.sqrt(len(X)) or 1.0
    problem = FieldRegression((X - x_mean) / row_norm, y - y_mean, basis, 1.0 * fit_intercept)
    kernel = NUTSKernel(soft_thresholded_gp, num_warmup, ridge_start, max_tree_depth=8)
    if weights is not None:
        kernel = replace(kernel, model=_weighted_model, first_guess=_weighted_start)

    def read(chains: Chains) -> Chains:
        draws, coef = chains.draws, chains.draws["coef"] / row_norm
        posterior = {"coef": coef * unit / column_scales, "sigma2": (draws["sigma"] * unit) ** 2}
        posterior |= {name: draws[name] for name in ("threshold", "coef_scale")}
        if fit_intercept:
            posterior["intercept"] = unit * (y_mean + draws["unit_intercept"] - coef @ x_mean)
        return chains._replace(draws=posterior)

    return Target(kernel, problem if weights is None else (problem, weights), read)


def _weighted_model(pair: tuple[FieldRegression, Any]) -> None:
    soft_thresholded_gp(graph=None, **pair[0]._asdict(), weights=pair[1])


def _weighted_start(key: Any, pair: tuple[FieldRegression, Any]) -> dict[str, Any]:
    return ridge_start(key, pair[0])
