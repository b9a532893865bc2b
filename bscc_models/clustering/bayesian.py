"""Bayesian sparse convex clustering, as a scikit-learn estimator."""

import warnings
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import ClusterMixin
from sklearn.utils import Tags

from bscc_models.clustering.bayesian_fitted import FittedClustering
from bscc_models.clustering.checks import clustering_checks
from bscc_models.clustering.membership import label_rows
from bscc_models.clustering.mode import find_mode
from bscc_models.clustering.plan import make_plan
from bscc_models.clustering.problem import check_priors, checked_feature_weights, given_graph
from bscc_models.clustering.relevance import relevant_features
from bscc_models.clustering.sampling import affordable, as_idata, sample, thinned_to_fit
from bscc_models.clustering.units import Units
from bscc_models.errors import InputError, InputWarning
from bscc_models.inputs.frames import index_of
from bscc_models.posterior.idata import pooled
from bscc_models.posterior.verdict import Check
from bscc_models.report.story import Story
from bscc_models.validation import (
    check_choice,
    check_integer,
    warn_if_scales_differ,
)

_EM_STEPS = 10


class BayesianConvexClustering(ClusterMixin, FittedClustering):
    """Clusters of rows, and the columns that define them, with probabilities.

    Every row has its own centre. A shrinkage prior fuses the centres of neighbouring rows, and
    another pulls whole columns of centres to their mean (Shimamura and Kawano).

    Parameters
    ----------
    n_clusters : int, optional
        Chosen from the data if not given; the choice can be 1.
    prior, feature_prior : {"horseshoe", "laplace", "neg", "dirichlet_laplace"} or ScalePrior
        On the edges and on the columns. An object such as ``Laplace(rate=2.0)`` fixes the
        hyperparameters. ``feature_prior=None`` keeps every column.
    formulation : {"calibrated", "paper"}
        ``"paper"`` is the model as printed, which is very sensitive to its hyperparameters.
    method : {"auto", "gibbs", "map"}
        ``"map"`` takes the posterior mode of the scales and draws nothing. ``"auto"`` samples
        unless that would take more than a few minutes.
    graph : Graph or "complete", optional
        Which rows may fuse; its weights are the paper's w. By default a neighbour graph is learned.
    n_neighbors : int, optional
        Of the learned graph. By default a few counts compete.
    feature_weights : array of shape (p,), optional
        The paper's u: a larger weight shrinks a column harder.
    standardize : bool
        Give all columns the same spread first. Results stay on the data's own scale.
    read_out : {"auto", "cut", "mixture"}
        Labels come from a cut of the fused graph. ``"auto"`` refines them by a Gaussian mixture
        where one passes a predictive check.
    center_estimate : {"mean", "weighted"}
        The posterior mean, or the paper's weighted posterior mean.
    num_chains, num_warmup, num_samples, thinning, random_state, progress_bar
        As in NumPyro. None picks lengths that suit the table's size.

    Attributes
    ----------
    labels_ : ndarray of shape (n,)
        From 0, the largest cluster first.
    n_clusters_ : int
    membership_probabilities_ : ndarray of shape (n, n_clusters_)
    centers_ : ndarray of shape (n, p)
    selected_features_, feature_relevance_ : ndarray of shape (p,)
    graph_ : Graph
    method_, read_out_ : str
        What ``"auto"`` came to.
    separation_ : Series
        How well each number of clusters separates on ``graph_``.
    idata_ : DataTree or None
        Draws of ``sigma2``, ``edge_precision`` and ``feature_precision``.

    Examples
    --------
    >>> from sklearn.datasets import load_wine
    >>> model = BayesianConvexClustering(standardize=True, method="map").fit(load_wine().data)
    >>> model.n_clusters_
    3
    """

    n_clusters: int | None
    method: str
    read_out: str

    def __init__(
        self,
        n_clusters: int | None = None,
        *,
        prior: Any = "horseshoe",
        feature_prior: Any = "horseshoe",
        formulation: str = "calibrated",
        method: str = "auto",
        graph: Any = None,
        n_neighbors: int | None = None,
        feature_weights: Any = None,
        standardize: bool = False,
        read_out: str = "auto",
        center_estimate: str = "mean",
        num_chains: int = 4,
        num_warmup: int | None = None,
        num_samples: int | None = None,
        thinning: int | None = None,
        random_state: Any = None,
        progress_bar: bool = False,
    ) -> None:
        self._keep_arguments(locals())

    def fit(self, X: Any, y: Any = None) -> Self:
        """Cluster the rows of ``X``, of shape (n, p). NaN cells are imputed; ``y`` is ignored."""
        values = self._fit_table(X, allow_missing=True, min_rows=2).values
        self._check_arguments(len(values))
        weights = checked_feature_weights(self.feature_weights, values.shape[1])
        graph = None if self.graph is None else given_graph(self.graph, len(values), index_of(X))
        units = Units.of(values, self.standardize)
        if not self.standardize:
            warn_if_scales_differ(values, self._feature_names(), "Pass standardize=True.")
        scaled, n_edges = units.scaled(values), self._most_edges(len(values), graph)
        self.method_, settings = self._choose_method(*scaled.shape, n_edges)
        shrinkage = None if self.feature_prior is None else weights[units.varying]

        plan = make_plan(scaled, graph, self.n_neighbors, shrinkage, self.n_clusters)
        self.data_, (self.varying_, self.offset_, self.scale_, _) = values, units
        self.graph_, self.pilot_ = plan.choice.graph, plan.choice.pilot
        strengths = self._fit_model(units, n_edges, settings)
        seed = self.seed_ if self.method_ == "gibbs" else 0
        members = label_rows(scaled, plan, strengths, graph, self.read_out, seed)
        relevance, selected = relevant_features(scaled, members.labels, plan.metric.structured)

        self.labels_, self.membership_probabilities_ = members.labels, members.probabilities
        self.membership_draws_, self.read_out_ = members.draws, members.method
        self.n_clusters_ = members.probabilities.shape[1]
        self.separation_ = pd.Series(plan.choice.separation, name="separation")
        self.metric_weights_ = units.widened(plan.metric.weights)
        self.feature_relevance_ = units.widened(relevance)
        self.selected_features_ = units.widened(selected | (self.feature_prior is None))
        if self.n_clusters not in (None, self.n_clusters_):
            message = f"n_clusters={self.n_clusters}, but the rows support only {self.n_clusters_}."
            warnings.warn(message, InputWarning, stacklevel=2)
        return self._conclude()

    def _checks(self) -> list[Check]:
        return clustering_checks(self)

    def _story(self) -> Story:
        from bscc_models.clustering.story import describe

        return describe(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "labels_")

    def _check_arguments(self, n: int) -> None:
        check_priors(self.prior, self.feature_prior, self.formulation)
        check_choice("method", self.method, ("auto", "gibbs", "map"))
        check_choice("read_out", self.read_out, ("auto", "cut", "mixture"))
        check_choice("center_estimate", self.center_estimate, ("mean", "weighted"))
        if self.method == "map" and self.center_estimate == "weighted":
            raise InputError("center_estimate='weighted' needs draws. Use method='gibbs'.")
        if self.n_neighbors is not None:
            check_integer("n_neighbors", self.n_neighbors)
        if self.n_clusters is not None and check_integer("n_clusters", self.n_clusters) > n:
            raise InputError(f"n_clusters={self.n_clusters} exceeds the {n} rows. Ask for fewer.")

    def _choose_method(self, n: int, p: int, n_edges: int) -> tuple[str, dict[str, Any]]:
        """Return what ``method`` comes to, and the chains' settings."""
        method, lengths = affordable(n, p, n_edges)
        settings, weighted = self._chain_settings(**lengths), self.center_estimate == "weighted"
        if self.method == "map" or (self.method == "auto" and method == "map" and not weighted):
            return "map", settings
        return "gibbs", thinned_to_fit(settings, n_edges + p + weighted * n * p, self.thinning)

    def _fit_model(self, units: Units, pad_to: int, settings: dict[str, Any]) -> np.ndarray:
        """Set the centres, σ² and any draws, and return the edges' precisions draw by draw."""
        if self.method_ == "map":
            is_pilot = self.prior == "horseshoe" and self.feature_prior in ("horseshoe", None)
            steps = 0 if is_pilot and self.formulation == "calibrated" else _EM_STEPS
            mode = find_mode(self.problem(), self.graph_, steps)
            self.idata_, self.centers_ = None, units.unscaled(mode.centers)
            self.sigma2_ = mode.sigma2 * units.noise**2
            return mode.edge_strength[None]
        weighted = self.center_estimate == "weighted"
        draws = sample(self.problem(pad_to), self.graph_, weighted, settings)
        idata = as_idata(draws, self.data_, units, self._feature_names(), self.row_ids_)
        self.centers_, self.center_draws_ = map(units.unscaled, (draws.centers, draws.last_centers))
        self.sigma2_ = float(pooled(idata, "sigma2").mean())
        self._set_posterior(idata, list(draws.scales))
        return draws.edge_strength
