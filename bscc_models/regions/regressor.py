"""Regression whose coefficients are constant on the regions of a graph."""

from functools import partial
from typing import Any, Self

import numpy as np

from bscc_models.graphs.convert import graph_or_chain
from bscc_models.inputs.frames import columns_of
from bscc_models.regions.misfit import regression_statistics
from bscc_models.regions.node_posterior import LinearPosterior, NodeReader
from bscc_models.regions.observed import scale_design
from bscc_models.regions.route import Sampled
from bscc_models.regions.sampling import sample_regions
from bscc_models.regions.summaries import name_draws, region_draws, summarize_regions, watch_nodes
from bscc_models.regions.tloho import TLoHo
from samplers.scales import ScalePrior
from samplers.tloho import Regression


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
        Posterior medians, on the scale of the data.
    intercept_ : float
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

    def fit(self, X: Any, y: Any) -> Self:
        """Sample the posterior, given ``X`` of shape (n, p) and ``y`` of shape (n,)."""
        return self._fit(X, y)._conclude()

    def _fit_once(self, *data: Any) -> None:
        X, y = self._read(*data)
        graph = graph_or_chain(self.graph, X.shape[1], columns_of(data[0]))
        design = scale_design(X, y, self.fit_intercept, self.standardize)
        units = {"cluster_value": design.unit, "intercept": design.unit, "sigma2": design.unit**2}
        regression = Regression.of(design.X, design.y, self.fit_intercept)
        draws, stats, *_ = sample_regions(regression, units, graph, self._settings(graph))
        coords = {"node": self._feature_names(), "row": self.row_ids_}
        idata = name_draws(Sampled(draws, stats, {}, {}, np.zeros(0)), coords, y, "row")
        watch_nodes(idata, partial(region_draws, idata))
        self._set(X_fit=X, y_fit=y, graph=graph, column_scales=design.column_scales, idata=idata)
        self._set(**summarize_regions(idata, graph, self.partition_loss)._asdict())
        self._set_coefficients("median")
        self._set(
            fit_statistics=regression_statistics(idata, design, graph), watched=["sigma2", "tau"]
        )
        self._judge()

    def _node_reader(self) -> NodeReader:
        return lambda nodes: region_draws(self.idata_, nodes) / self.column_scales_[nodes]
