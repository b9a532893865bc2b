"""Convex clustering, plain and sparse."""

import warnings
from typing import Any, Self

import numpy as np
from sklearn.base import ClusterMixin
from sklearn.metrics import pairwise_distances_argmin
from sklearn.utils.validation import check_is_fitted

from bscc_models._wording import counted
from bscc_models.clustering.checks import clustering_checks
from bscc_models.clustering.columns import serial_dates
from bscc_models.clustering.solver.path import Clustering, ConvexPath
from bscc_models.clustering.solver.stability import (
    FAST_TOL,
    ConvexProblem,
    Tuned,
    draw_subsamples,
    tune,
)
from bscc_models.errors import InputError, InputWarning
from bscc_models.estimators.base import Estimator, draw_seed
from bscc_models.estimators.novelty import warn_of_novel_rows
from bscc_models.graphs.convert import as_graph
from bscc_models.graphs.graph import Graph
from bscc_models.graphs.weighted import kernel_graph
from bscc_models.inputs.frames import index_of, to_pandas
from bscc_models.posterior.verdict import Check
from bscc_models.report.story import Story
from bscc_models.solvers.fusion.admm import warn_if_unfinished
from bscc_models.validation import (
    check_choice,
    check_integer,
    check_memory,
    check_number,
    check_vector,
    constant_columns,
    warn_if_scales_differ,
)


class ConvexClustering(ClusterMixin, Estimator):
    """Minimise ½‖X − A‖² + γ Σ w‖a_i − a_j‖ + feature_penalty · Σ u_j‖a_·j‖₂ over centres A.

    Rows whose centres coincide exactly form a cluster. The feature penalty acts on centred
    columns, so a dropped column's centres all equal its mean.

    Parameters
    ----------
    gamma : float, optional
        The fusion penalty. With neither it nor ``n_clusters``, stability chooses it.
    n_clusters : int, optional
        Search for a penalty that gives this many clusters.
    feature_penalty : float or "stability"
    norm : {1, 2, inf}
    graph : graph, optional
        Over the rows; its weights are used as they are. By default a neighbour graph.
    n_neighbors : int
    phi : float, optional
        Weights are exp(−φ‖x_i − x_j‖²), so 0 makes them equal. By default the kernel's width
        follows the local spacing of the rows.
    connect : bool
        Bridge the components of the neighbour graph. A given graph is never changed.
    feature_weights : "adaptive", "uniform" or array of shape (p,)
        The u_j. Adaptive ones are inverse to the column norms without a feature penalty.
    n_gammas : int
        The length of ``path_``.
    n_subsamples : int
        For stability.
    tol : float
        The duality gap to reach, as a share of the objective.
    max_iter : int
    random_state : int, optional

    Attributes
    ----------
    labels_ : ndarray of shape (n,)
    n_clusters_ : int
    centers_, data_ : ndarray of shape (n, p)
    selected_features_, feature_weights_ : ndarray of shape (p,)
    gamma_, feature_penalty_, objective_, duality_gap_ : float
    converged_ : bool
    graph_ : Graph
    stability_ : DataFrame or None
        The score of each candidate, where stability chose one.

    Examples
    --------
    >>> ConvexClustering(n_clusters=2).fit_predict([[0.0], [0.1], [5.0], [5.2]]).tolist()
    [0, 0, 1, 1]
    """

    _path: ConvexPath | None

    gamma: float | None
    n_clusters: int | None
    feature_penalty: float | str
    norm: float | str
    graph: Any
    n_neighbors: int
    phi: float | None
    connect: bool
    feature_weights: Any
    n_gammas: int
    n_subsamples: int
    tol: float
    max_iter: int
    random_state: Any

    def __init__(
        self,
        gamma: float | None = None,
        n_clusters: int | None = None,
        *,
        feature_penalty: float | str = 0.0,
        norm: float | str = 2,
        graph: Any = None,
        n_neighbors: int = 10,
        phi: float | None = None,
        connect: bool = True,
        feature_weights: Any = "adaptive",
        n_gammas: int = 50,
        n_subsamples: int = 8,
        tol: float = 1e-8,
        max_iter: int = 10_000,
        random_state: Any = None,
    ) -> None:
        self._keep_arguments(locals())

    def fit(self, X: Any, y: Any = None) -> Self:
        """Cluster the rows of X, of shape (n, p)."""
        self._check_settings()
        values = self._fit_table(X).values
        serial_dates(to_pandas(X), "it should hardly be a feature. Drop it, or rename it")
        self.data_, self.graph_ = values, self._graph(values, index_of(X))
        problem = self._problem()
        tuned = Tuned(self.gamma, self.feature_penalty, None, None)
        if self.feature_penalty == "stability" or (self.gamma is None and self.n_clusters is None):
            self.seed_ = draw_seed(self.random_state)
            subsamples = draw_subsamples(len(values), self.n_subsamples, self.seed_)
            tuned = tune(problem, tuned, self.n_clusters, self.n_gammas, subsamples)
        solver = problem.solver(tuned.feature_penalty)
        fit = solver.fit(tuned.gamma, self.n_clusters, self.tol)

        warn_if_unfinished(solver.unfinished, "ConvexClustering")
        _, self.feature_penalty_, self.stability_, self._path = tuned
        self.converged_ = not solver.unfinished
        if self.n_clusters not in (None, fit.n_clusters):
            self._warn_of_count(fit)
        self.gamma_, self.objective_, self.duality_gap_ = float(fit.gamma), fit.objective, fit.gap
        self.labels_, self.n_clusters_ = fit.labels.astype(np.int64), fit.n_clusters
        self.centers_ = (fit.cluster_centers + solver.means)[fit.labels]
        self.selected_features_ = ~constant_columns(values)
        if self.feature_penalty_:
            self.selected_features_ &= fit.cluster_centers.any(axis=0)
        self.feature_weights_, self.n_iter_ = fit.feature_weights, solver.n_iter
        return self._conclude()

    def predict(self, X: Any) -> np.ndarray:
        """Give each row the label of the nearest fitted row, on the selected features."""
        values = self._new_table(X)
        warn_of_novel_rows(self.data_, values, index_of(X))
        used = self.selected_features_ if self.selected_features_.any() else slice(None)
        origin = self.data_.mean(axis=0)
        new, old = (values - origin)[:, used], (self.data_ - origin)[:, used]
        return self.labels_[pairwise_distances_argmin(new, old)]

    @property
    def path_(self) -> ConvexPath:
        """The fast path from the first fusions to the last, computed when first asked for."""
        check_is_fitted(self)
        if self._path is None:
            self._path = self.path(fast=True)
        return self._path

    def path(self, gammas: Any = None, *, fast: bool = False) -> ConvexPath:
        """Solve the fitted problem along penalties, by default ``n_gammas`` that span it.

        ``fast`` stops each solve at a gap of 1e-4 of the objective, in place of ``tol``.
        """
        check_is_fitted(self)
        solver = self._problem().solver(self.feature_penalty_)
        if gammas is None:
            gammas = np.geomspace(*solver.span(), self.n_gammas)
        gammas = np.sort(check_vector(gammas, name="gammas").values)
        check_number("The smallest of gammas", gammas[0], low=0)
        check_memory(4 * len(gammas) * self.data_.size, "The path", "Ask for fewer penalties.")
        path = solver.path(gammas, max(self.tol, FAST_TOL) if fast else self.tol)
        warn_if_unfinished(solver.unfinished, "A solve on the path")
        return path

    def _checks(self) -> list[Check]:
        return clustering_checks(self)

    def _story(self) -> Story:
        from bscc_models.clustering.report.story import describe

        return describe(self)

    def _check_settings(self) -> None:
        if self.gamma is not None and self.n_clusters is not None:
            raise InputError("Give gamma or n_clusters, not both: each decides the other.")
        for name in ("gamma", "phi"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), low=0)
        if self.n_clusters is not None:
            check_integer("n_clusters", self.n_clusters)
        if isinstance(self.feature_penalty, str):
            check_choice("feature_penalty", self.feature_penalty, ["stability"])
        else:
            check_number("feature_penalty", self.feature_penalty, low=0)
        check_choice("norm", np.inf if self.norm == "inf" else self.norm, [1, 2, np.inf])
        for name in ("n_neighbors", "n_gammas", "n_subsamples", "max_iter"):
            check_integer(name, getattr(self, name))
        check_number("tol", self.tol, low=0, high=1, strict=True)

    def _graph(self, values: np.ndarray, ids: Any) -> Graph:
        n, p = values.shape
        given = None if self.graph is None else as_graph(self.graph, n, ids)
        n_edges = n * min(self.n_neighbors, n) if given is None else given.n_edges
        what = f"Convex clustering with {n_edges:,} edges and {p:,} columns"
        check_memory(n_edges * (80 * p + 200), what, "Use fewer neighbours or fewer columns.")
        if given is not None:
            return given
        warn_if_scales_differ(values, self._feature_names(), "Standardise them first.")
        return kernel_graph(values, self.n_neighbors, self.phi, self.connect)

    def _problem(self) -> ConvexProblem:
        kernel = (self.n_neighbors, self.phi, self.connect) if self.graph is None else None
        settings = float(self.norm), self._fixed_feature_weights(), self.max_iter
        return ConvexProblem(self.data_, self.graph_, kernel, *settings)

    def _fixed_feature_weights(self) -> np.ndarray | None:
        given, p = self.feature_weights, self.n_features_in_
        if isinstance(given, str):
            check_choice("feature_weights", given, ["adaptive", "uniform"])
            return None if given == "adaptive" else np.ones(p)
        weights = check_vector(given, name="feature_weights", length=p).values
        check_number("The smallest of feature_weights", weights.min(), low=0)
        return weights

    def _warn_of_count(self, fit: Clustering) -> None:
        n_components = int(self.graph_.components().max()) + 1
        if fit.gamma == 0 and fit.n_clusters < (self.n_clusters or 0):
            cause = "There are no more distinct rows than that."
        elif n_components > (self.n_clusters or 0):
            cause = f"The graph has {n_components} components, which cannot fuse; join them."
        else:
            cause = "Several clusters fuse at once there; other weights may part them."
        message = f"No penalty gives {self.n_clusters} clusters, so the fit has "
        warnings.warn(f"{message}{counted(fit.n_clusters, 'cluster')}. {cause}", InputWarning, 3)
