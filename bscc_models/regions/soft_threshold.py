"""Regression whose coefficients are a smooth field, set to zero where it is weak."""

import warnings
from dataclasses import replace
from typing import Any, Self

import numpy as np

from bscc_models.errors import ConvergenceWarning, InputError
from bscc_models.graphs.convert import graph_or_chain
from bscc_models.graphs.graph import Graph
from bscc_models.graphs.sphere import flat_map, lon_lat, note_great_circles, on_sphere
from bscc_models.inputs.frames import columns_of
from bscc_models.inputs.ids import aligned
from bscc_models.models.soft_threshold import (
    FieldRegression,
    field_basis,
    knot_grid,
    ridge_start,
    soft_thresholded_gp,
)
from bscc_models.posterior.idata import pooled, to_datatree
from bscc_models.posterior.verdict import Check
from bscc_models.regions.checks import MOST_DIVERGENCES, divergence_advice, field_checks
from bscc_models.regions.node_posterior import LinearPosterior
from bscc_models.regions.observed import Design, scale_design
from bscc_models.validation import check_integer, check_memory, check_table
from samplers.nuts import NUTSKernel
from samplers.runner import run_chains

_DEFAULT_KNOTS = {1: 50, 2: 15, 3: 7}  # along the longest axis, by the number of axes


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

    def fit(self, X: Any, y: Any) -> Self:
        """Sample the posterior with NUTS, given ``X`` (n, p) and ``y`` (n,)."""
        names = columns_of(X)
        X, y = self._read(X, y)
        design = scale_design(X, y, self.fit_intercept, self.standardize)
        run = self._chain_settings(num_warmup=500, num_samples=500, thinning=1)
        graph, points = place_columns(self.coordinates, X.shape[1], names)
        n_knots = count_knots(points, self.n_knots, run)
        draws, stats = sample_field(design, field_basis(points, n_knots), self.fit_intercept, run)
        idata = to_datatree(
            draws,
            sample_stats=stats,
            observed_data={"y": y},
            dims={"coef": ["feature"], "y": ["row"]},
            coords={"feature": self._feature_names(), "row": self.row_ids_},
        )
        self._set(X_fit=X, y_fit=y, column_scales=design.column_scales)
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

    def _node_draws(self, nodes: slice | np.ndarray) -> np.ndarray:
        return pooled(self.idata_, "coef")[:, nodes]


def place_columns(given: Any, p: int, names: Any) -> tuple[Graph, np.ndarray]:
    """Return the columns' layout as a graph to draw, and as (p, d) points."""
    if given is None or isinstance(given, Graph):
        graph = graph_or_chain(given, p, names)
        if graph.shape is not None:
            points = np.indices(graph.shape, float).reshape(-1, p).T
        elif graph.chain_order is not None:
            points = np.argsort(graph.chain_order)[:, None].astype(float)
        elif graph.coordinates is not None:
            points = np.asarray(graph.coordinates, float)
        else:
            raise InputError("coordinates is a graph without a layout. Pass a (p, d) array.")
    else:
        given = aligned(given, names, "coordinates")
        points = check_table(np.c_[given] if np.ndim(given) == 1 else given, name="coordinates")[0]
        if points.shape[1] == 2 and (pair := lon_lat(columns := columns_of(given), points)):
            note_great_circles(columns, pair, "Pass coordinates.to_numpy() for a plane.")
            points = flat_map(on_sphere(*points[:, pair].T))
        plane = points[:, :2] if points.shape[1] > 1 else None
        graph = replace(Graph.from_edges([], len(points)), coordinates=plane)
    if len(points) != p or points.shape[1] not in _DEFAULT_KNOTS:
        raise InputError(
            f"coordinates needs one row for each of X's {p} columns, and one to three "
            f"columns; its shape is {points.shape}."
        )
    return graph, points


def count_knots(points: np.ndarray, given: int | None, run: dict[str, Any]) -> int:
    """Return the number of knots along the longest axis, if their draws fit in memory."""
    (p, n_axes), n_draws = points.shape, run["num_chains"] * run["num_samples"] // run["thinning"]
    usual = int(np.clip(p ** (1 / n_axes) / 2 + 0.5, 2, _DEFAULT_KNOTS[n_axes]))
    n_knots = usual if given is None else check_integer("n_knots", given, low=2)
    total = float(np.prod(knot_grid(points, n_knots)[1], dtype=float))
    what = f"A field of {total:,.0f} knots and {p:,} columns"
    check_memory(32 * (total + n_draws) * (total + p), what, "Lower n_knots, or raise thinning.")
    return n_knots


def sample_field(
    design: Design, basis: np.ndarray, fit_intercept: bool, run: dict[str, Any]
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Run NUTS, and return the draws on the user's scale and the sample statistics."""
    X, y, column_scales, unit = design
    x_mean, y_mean = fit_intercept * X.mean(axis=0), fit_intercept * y.mean()
    row_norm = np.linalg.norm(X - x_mean) / np.sqrt(len(X)) or 1.0
    problem = FieldRegression((X - x_mean) / row_norm, y - y_mean, basis, 1.0 * fit_intercept)
    kernel = NUTSKernel(soft_thresholded_gp, run["num_warmup"], ridge_start, max_tree_depth=8)
    draws, stats, *_ = run_chains(kernel, problem, **run)
    coef = draws["coef"] / row_norm
    posterior = {"coef": coef * unit / column_scales, "sigma2": (draws["sigma"] * unit) ** 2}
    posterior |= {name: draws[name] for name in ("threshold", "coef_scale")}
    if fit_intercept:
        posterior["intercept"] = unit * (y_mean + draws["unit_intercept"] - coef @ x_mean)
    return posterior, stats
