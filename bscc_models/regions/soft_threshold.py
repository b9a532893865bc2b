"""Regression whose coefficients are a smooth field, set to zero where it is weak."""

import warnings
from dataclasses import replace
from typing import Any, Self

import numpy as np

from bscc_models.errors import ConvergenceWarning
from bscc_models.inputs.frames import columns_of
from bscc_models.models.field import choose_knots, field_basis, knot_grid, place_columns
from bscc_models.models.soft_threshold import FieldRegression, ridge_start, soft_thresholded_gp
from bscc_models.posterior.idata import pooled, to_datatree
from bscc_models.posterior.verdict import Check
from bscc_models.regions.checks import MOST_DIVERGENCES, divergence_advice, field_checks
from bscc_models.regions.node_posterior import LinearPosterior, NodeReader
from bscc_models.regions.observed import Design
from bscc_models.validation import check_memory
from samplers.nuts import NUTSKernel
from samplers.runner import run_chains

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
        num_warmup: int = 500,
        num_samples: int = 500,
        thinning: int = 1,
        random_state: Any = None,
        progress_bar: bool = False,
    ) -> None:
        self._keep_arguments(locals())

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """Sample the posterior with NUTS. The arguments are those of `TLoHoRegressor.fit`."""
        self._read(X, y, groups)
        run = self._chain_settings(num_warmup=500, num_samples=500, thinning=1)
        graph, points = place_columns(self.coordinates, self.n_features_in_, columns_of(X))
        n_knots = count_knots(points, self.n_knots, run)
        basis = field_basis(points, n_knots)

        def pilot_errors(design: Design) -> np.ndarray:
            coef = sample_field(design, basis, self.fit_intercept, run | _PILOT)[0]["coef"][0]
            return self.y_fit_ - coef @ self.X_fit_.T

        design = self._design(pilot_errors)
        draws, stats = sample_field(design, basis, self.fit_intercept, run)
        idata = to_datatree(
            draws,
            sample_stats=stats,
            observed_data={"y": self.y_fit_},
            dims={"coef": ["feature"], "y": ["row"]},
            coords={"feature": self._feature_names(), "row": self.row_ids_},
        )
        self._set(column_scales=design.column_scales)
        self._set(graph=graph, n_knots=n_knots, idata=idata)
        self._set_coefficients("mean")
        self.inclusion_probabilities_ = self.positive_probability_ + self.negative_probability_
        sign = np.where(self.inclusion_probabilities_ > 0.5, 1 + (self.coef_ < 0), 0)
        self.labels_ = np.unique(sign, return_inverse=True)[1]
        self.divergence_rate_ = rate = float(stats["diverging"].mean())
        if rate > MOST_DIVERGENCES:
            warnings.warn(divergence_advice(rate), ConvergenceWarning, stacklevel=2)
        self._set_posterior(self.idata_, ["sigma2", "threshold", "coef"])
        return self._conclude()

    def _checks(self) -> list[Check]:
        return field_checks(self)

    def _node_reader(self) -> NodeReader:
        return lambda nodes: pooled(self.idata_, "coef")[:, nodes]


def count_knots(points: np.ndarray, given: int | None, run: dict[str, Any]) -> int:
    """Return the number of knots along the longest axis, if their draws fit in memory."""
    p, n_draws = len(points), run["num_chains"] * run["num_samples"] // run["thinning"]
    n_knots = choose_knots(points, given)
    total = float(np.prod(knot_grid(points, n_knots)[1], dtype=float))
    what = f"A field of {total:,.0f} knots and {p:,} columns"
    check_memory(32 * (total + n_draws) * (total + p), what, "Lower n_knots, or raise thinning.")
    return n_knots


def sample_field(
    design: Design, basis: np.ndarray, fit_intercept: bool, run: dict[str, Any]
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Run NUTS, and return the draws on the user's scale and the sample statistics."""
    X, y, column_scales, unit, weights = design
    x_mean, y_mean = (fit_intercept * np.average(a, axis=0, weights=weights) for a in (X, y))
    row_norm = np.linalg.norm(X - x_mean) / np.sqrt(len(X)) or 1.0
    problem = FieldRegression((X - x_mean) / row_norm, y - y_mean, basis, 1.0 * fit_intercept)
    kernel = NUTSKernel(soft_thresholded_gp, run["num_warmup"], ridge_start, max_tree_depth=8)
    if weights is not None:
        kernel = replace(kernel, model=_weighted_model, first_guess=_weighted_start)
    draws, stats, *_ = run_chains(kernel, problem if weights is None else (problem, weights), **run)
    coef = draws["coef"] / row_norm
    posterior = {"coef": coef * unit / column_scales, "sigma2": (draws["sigma"] * unit) ** 2}
    posterior |= {name: draws[name] for name in ("threshold", "coef_scale")}
    if fit_intercept:
        posterior["intercept"] = unit * (y_mean + draws["unit_intercept"] - coef @ x_mean)
    return posterior, stats


def _weighted_model(pair: tuple[FieldRegression, Any]) -> None:
    soft_thresholded_gp(graph=None, **pair[0]._asdict(), weights=pair[1])


def _weighted_start(key: Any, pair: tuple[FieldRegression, Any]) -> dict[str, Any]:
    return ridge_start(key, pair[0])
