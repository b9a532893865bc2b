"""Bayesian sparse convex clustering, as a scikit-learn estimator."""

import warnings
from typing import Any, Self

import numpy as np
from sklearn.base import ClusterMixin
from sklearn.utils import Tags

from bscc_models.clustering.bayesian_fitted import FittedClustering
from bscc_models.clustering.centers import weighted_posterior_mean
from bscc_models.clustering.checks import clustering_checks
from bscc_models.clustering.membership import consensus, read_out, vote
from bscc_models.clustering.metric import filled
from bscc_models.clustering.mode import find_mode
from bscc_models.clustering.plan import Plan, is_complete, make_plan
from bscc_models.clustering.problem import check_priors, checked_feature_weights, given_graph
from bscc_models.clustering.relevance import relevant_features
from bscc_models.errors import InputError, InputWarning
from bscc_models.graphs.graph import Graph
from bscc_models.posterior.idata import pooled, to_datatree
from bscc_models.posterior.verdict import Check
from bscc_models.report.story import Story
from bscc_models.validation import (
    check_choice,
    check_integer,
    check_memory,
    constant_columns,
    warn_if_scales_differ,
)
from samplers.clustering import ConvexClusteringGibbs
from samplers.clustering.kernel import sweep_costs
from samplers.runner import run_chains

_QUICK_SWEEP, _SLOWEST_SWEEP = 1e7, 1e8  # nanoseconds, as sweep_costs estimates them
_KEPT_VALUES = 6e6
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
        table = self._fit_table(X, allow_missing=True, min_rows=2)
        n, p = table.values.shape
        self._check_arguments(n)
        weights = checked_feature_weights(self.feature_weights, p)
        graph = None if self.graph is None else given_graph(self.graph, n, table.ids)
        self._set_units(table.values)
        most_edges = self._most_edges(n, graph)
        settings = self._choose_method(n, int(self.varying_.sum()), most_edges)

        scaled = self._scaled(self.data_)
        shrinkage = None if self.feature_prior is None else weights[self.varying_]
        plan = make_plan(scaled, graph, self.n_neighbors, shrinkage, self.n_clusters)
        self._set_plan(plan)
        if self.method_ == "gibbs":
            strengths = self._sample(most_edges, settings)
        else:
            is_pilot = self.prior == "horseshoe" and self.feature_prior in ("horseshoe", None)
            steps = 0 if is_pilot and self.formulation == "calibrated" else _EM_STEPS
            mode = find_mode(self.problem(), self.graph_, steps)
            self.idata_, self.centers_ = None, self._unscaled(mode.centers)
            self.sigma2_, strengths = mode.sigma2 * self._unit() ** 2, mode.edge_strength[None]
        self._set_clusters(plan, strengths, graph)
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

    def _set_units(self, values: np.ndarray) -> None:
        """Set constant columns aside, and find the offsets and scales of the others."""
        self.data_, self.varying_ = values.copy(), ~constant_columns(values)
        if not self.varying_.any():
            raise InputError("Every column is constant, so there is nothing to cluster.")
        blank = np.isnan(values).all(axis=0)
        self.offset_ = np.nanmean(np.where(blank, 0, values), axis=0)
        spreads = np.nanstd(values[:, self.varying_], axis=0)
        if self.standardize:
            self.scale_ = spreads
        else:
            self.scale_ = np.full_like(spreads, np.sqrt(np.mean(spreads**2)))
            warn_if_scales_differ(values, self._feature_names(), "Pass standardize=True.")

    def _choose_method(self, n: int, p: int, n_edges: int) -> dict[str, Any]:
        """Set ``method_``, and return chain lengths that suit the cost and size of a sweep."""
        cost = min(sweep_costs(n, p, n_edges))
        weighted = self.center_estimate == "weighted"
        automatic = "gibbs" if cost <= _SLOWEST_SWEEP or weighted else "map"
        self.method_ = automatic if self.method == "auto" else self.method
        lengths = (200, 1000) if cost <= _QUICK_SWEEP else (150, 400)
        settings = self._chain_settings(num_warmup=lengths[0], num_samples=lengths[1], thinning=1)
        values = settings["num_chains"] * settings["num_samples"] * (n_edges + p + weighted * n * p)
        if self.thinning is None:
            most = max(settings["num_samples"] // 100, 1)
            settings["thinning"] = int(min(np.ceil(values / _KEPT_VALUES), most))
        check_memory(400.0 * n_edges + 250.0 * n * p, "This table", "Cluster a sample of its rows.")
        if self.method_ == "gibbs":
            size = 20.0 * values / settings["thinning"]
            check_memory(size, "Keeping every draw", "Raise thinning, or use method='map'.")
        return settings

    def _sample(self, pad_to: int, settings: dict[str, Any]) -> np.ndarray:
        """Run the chains, keep the posterior, and return the edges' precisions draw by draw."""
        problem, n_edges = self.problem(pad_to), self.graph_.n_edges
        scales = ["sigma2", "edge_precision"] + ["feature_precision"] * bool(self.feature_prior)
        weighted = ["centers"] * (self.center_estimate == "weighted")
        chains = run_chains(
            ConvexClusteringGibbs(),
            problem,
            keep=scales + weighted,
            average=["centers"],
            **settings,
        )
        draws = {**chains.draws, "edge_precision": chains.draws["edge_precision"][..., :n_edges]}
        centers = chains.means["centers"].mean(axis=0)
        if weighted:
            flat = {name: np.concatenate(each) for name, each in draws.items()}
            centers = weighted_posterior_mean(self.problem(), self.graph_, flat)
        self.centers_ = self._unscaled(centers)
        self.center_draws_ = self._unscaled(np.array([end.centers for end in chains.positions]))

        posterior = {name: draws[name].astype(np.float32) for name in scales[1:]}
        idata = to_datatree(
            {"sigma2": draws["sigma2"] * self._unit() ** 2, **posterior},
            sample_stats={name: a * self._unit() ** 2 for name, a in chains.stats.items()},
            observed_data={"X": self.data_[:, self.varying_]},
            dims={
                "edge_precision": ["edge"],
                "feature_precision": ["feature"],
                "X": ["row", "feature"],
            },
            coords={"feature": self._feature_names()[self.varying_], "row": self.row_ids_},
        )
        self.sigma2_ = float(pooled(idata, "sigma2").mean())
        self._set_posterior(idata, scales)
        weights = np.asarray(problem.edges.weight[:n_edges], dtype=np.float32)
        return pooled(idata, "edge_precision") * weights**2

    def _set_clusters(self, plan: Plan, strengths: np.ndarray, given: Graph | None) -> None:
        method = self.read_out
        if method == "auto" and given is not None and not is_complete(given):
            method = "cut"  # a mixture would ignore the user's graph
        rng = np.random.default_rng(self.seed_ if self.method_ == "gibbs" else 0)
        replicates, self.read_out_ = read_out(
            self.graph_, strengths, plan.points, plan.choice.n_clusters, method, rng
        )
        scaled = self._scaled(self.data_)
        known = self._points(self.data_)
        incomplete = np.isnan(known).any(axis=1)
        if incomplete.any() and given is None:
            donors = ~incomplete if (~incomplete).mean() > 0.2 else ~np.isnan(known).all(axis=1)
            flat = replicates.transpose(1, 0, 2)[donors].reshape(donors.sum(), -1)
            votes = vote(filled(known)[donors], flat, known[incomplete])
            replicates[:, incomplete] = votes.reshape(len(votes), len(replicates), -1).swapaxes(
                0, 1
            )
        self.membership_draws_ = consensus(replicates)
        probabilities = self.membership_draws_.mean(axis=0, dtype=float)
        self.membership_probabilities_ = probabilities / probabilities.sum(axis=1, keepdims=True)
        self.labels_, self.n_clusters_ = probabilities.argmax(axis=1), probabilities.shape[1]
        if self.n_clusters not in (None, self.n_clusters_):
            message = f"n_clusters={self.n_clusters}, but the rows support only {self.n_clusters_}."
            warnings.warn(message, InputWarning, stacklevel=3)

        self.feature_relevance_ = np.zeros(len(self.varying_))
        self.selected_features_ = self.varying_.copy()
        relevance, selected = relevant_features(
            np.nan_to_num(scaled), self.labels_, plan.metric.structured
        )
        self.feature_relevance_[self.varying_] = relevance
        self.selected_features_[self.varying_] = selected | (self.feature_prior is None)
