"""Regression whose coefficients are constant on the regions of a graph."""

import warnings
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr

from bscc_models.errors import InputWarning
from bscc_models.estimators.sampling import Sampling
from bscc_models.graphs.convert import graph_or_chain
from bscc_models.inputs.frames import columns_of
from bscc_models.posterior.reliability import Result
from bscc_models.regions.checks import medians_advice
from bscc_models.regions.misfit import regression_statistics
from bscc_models.regions.node_posterior import LinearPosterior, NodeReader
from bscc_models.regions.observed import Design
from bscc_models.regions.route import Settings, Stated
from bscc_models.regions.sampling import state_regions
from bscc_models.regions.summaries import name_draws, region_draws, watch_nodes
from bscc_models.regions.tloho import TLoHo
from samplers.runner import Chains
from samplers.runner.stretches import Stretches
from samplers.scales import ScalePrior
from samplers.tloho import Regression

_PILOT = {"num_chains": 2, "num_warmup": 500, "num_samples": 250, "thinning": 10}


class TLoHoRegressor(LinearPosterior, TLoHo):
    """Bayesian linear regression with coefficients that cluster on a graph, many near zero.

    Parameters
    ----------
    graph : Graph, path, sparse matrix, NetworkX or libpysal graph, optional
        One node a column of X; by default a chain in the columns' order.
    tau0 : float
        The scale of the global shrinkage; see `suggest_tau0`.
    c : float, "loo" or "waic"
        P(K clusters) ∝ (1 - c)^K. A criterion fits five values and keeps the best.
    prior : str or ScalePrior
        Of the clusters' values: "horseshoe", "laplace", "neg", "dirichlet_laplace" or
        "double_pareto".
    fit_intercept : bool
        With a flat prior, outside the clusters.
    standardize : bool
        Scale the columns to unit norm, as the paper does. A cluster's coefficients are then
        equal per standard deviation of their columns; without it, per unit.
    algorithm : {"informed", "paper"}
        The default moves, or the paper's Algorithm 1 alone, which mixes far more slowly.
    forest : {"auto", "uniform", "minimum"}
        The prior on spanning forests. "auto" is "minimum" with the paper's algorithm.
    edge_weights : bool
        Whether the graph's weights count: boundaries then prefer light edges.
    partition_loss : {"vi", "binder"}
        What ``labels_`` minimises. Binder's loss makes small clusters of unsure nodes.
    max_clusters : int, optional
        A limit, with a warning if it binds. By default room is made as needed.
    num_chains, num_warmup, num_samples, thinning : int
        Lengths count sweeps. By default they suit the size of the data.
    random_state : int, optional
    progress_bar : bool

    Attributes
    ----------
    coef_ : ndarray of shape (p,)
        Posterior medians, on the scale of the data. They are for reading: taken one by one, they
        predict badly where columns are alike.
    coef_mean_, intercept_mean_ : ndarray of shape (p,), float
        Posterior means, the pair that predicts: ``X @ coef_mean_ + intercept_mean_``.
    intercept_ : float
        The one that goes with ``coef_``.
    labels_, n_clusters_, label_probabilities_, boundary_probabilities_
        The point partition of the columns, and how sure it is.
    positive_probability_, negative_probability_ : ndarray of shape (p,)
    idata_ : DataTree
        With ``n_clusters``, ``sigma2``, ``tau``, ``intercept``, ``labels`` and, per unit-norm
        column if standardised, ``cluster_value``.
    """

    def __init__(
        self,
        graph: Any = None,
        tau0: float = 1.0,
        c: float | str = 0.5,
        prior: str | ScalePrior = "horseshoe",
        fit_intercept: bool = True,
        standardize: bool = True,
        *,
        algorithm: str = "informed",
        forest: str = "auto",
        edge_weights: bool = True,
        partition_loss: str = "vi",
        max_clusters: int | None = None,
        num_chains: int = 4,
        num_warmup: int | None = None,
        num_samples: int | None = None,
        thinning: int | None = None,
        random_state: Any = None,
        progress_bar: bool = False,
    ) -> None:
        self._keep_arguments(locals())

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """Sample the posterior, given ``X`` of shape (n, p) and ``y`` of shape (n,).

        Rows with one label in ``groups`` are one unit, such as the scans of a sample. By default
        units are sought among near-equal rows; False says that there are none.
        """
        if advice := medians_advice(self._fit(X, y, groups)):
            warnings.warn(advice, InputWarning, stacklevel=2)
        return self._conclude()

    def _fit_once(self, *data: Any) -> None:
        self._read(*data)
        self.graph_ = graph_or_chain(self.graph, self.n_features_in_, columns_of(data[0]))
        self.watched_, settings = ["sigma2", "tau"], self._settings(self.graph_)
        self._discount(partial(self._pilot_errors, settings))
        self._sample(self._sampling(settings))

    def _sampling(self, settings: Settings | None = None) -> Sampling:
        design = self._design()
        stated = self._state(design, settings or self._settings(self.graph_))
        coords = {"node": self._feature_names(), "row": self.row_ids_}

        def lay_out(chains: Chains) -> xr.DataTree:
            idata = name_draws(stated, chains, coords, self.y_fit_, "row")
            watch_nodes(idata, partial(region_draws, idata))
            return idata

        def summarise(idata: xr.DataTree, chains: Chains) -> None:
            self.column_scales_ = design.column_scales
            self._keep_regions()
            self._set_coefficients("median")
            rows: Any = slice(None)
            if self.groups_ is not None:  # the checks need independent rows
                rows = np.sort(np.unique(self.groups_, return_index=True)[1])
            some = design._replace(X=design.X[rows], y=design.y[rows])
            self.fit_statistics_ = regression_statistics(idata, some, self.graph_)

        return Sampling(stated.target, stated.plan, lay_out, summarise, self._results())

    def _state(self, design: Design, settings: Settings) -> Stated:
        units = {"cluster_value": design.unit, "intercept": design.unit, "sigma2": design.unit**2}
        regression = Regression.of(design.X, design.y, self.fit_intercept, design.weights)
        return state_regions(regression, units, self.graph_, settings)

    def _pilot_errors(self, settings: Settings, design: Design) -> np.ndarray:
        target = self._state(design, settings).target
        draws = Stretches.begin(target, seed=self.seed_, **_PILOT).chains.draws
        values = np.take_along_axis(draws["cluster_value"], draws["labels"], axis=2)
        return self.y_fit_ - np.concatenate(values) @ design.X.T

    def _results(self) -> dict[str, Result]:
        return self._results_beside({"coefficients": Result(["node_value"])})

    def _suits_accelerator(self) -> bool:
        return self.algorithm == "informed"

    def _node_reader(self) -> NodeReader:
        return lambda nodes: region_draws(self.idata_, nodes) / self.column_scales_[nodes]
