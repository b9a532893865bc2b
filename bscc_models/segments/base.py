"""What the network lasso's classifier and regressor share: checking and fitting."""

from typing import Any

import numpy as np
import pandas as pd

from bscc_models._arrays import group_means
from bscc_models.errors import InputError
from bscc_models.estimators.base import draw_seed
from bscc_models.estimators.encoding import Encoding, as_frame, column_names
from bscc_models.estimators.folds import make_folds
from bscc_models.graphs.convert import as_graph
from bscc_models.graphs.places import Places
from bscc_models.posterior.verdict import Check
from bscc_models.report.story import Story
from bscc_models.segments.checks import segment_checks
from bscc_models.segments.fitted import FittedNetworkLasso
from bscc_models.segments.fusion import SegmentSettings, SegmentSolver
from bscc_models.segments.tuning import Observations, cross_validate
from bscc_models.solvers.fusion.admm import warn_if_unfinished
from bscc_models.validation import (
    check_choice,
    check_integer,
    check_memory,
    check_number,
    check_vector,
)

MOST_LEVELS = 50
FAINT_RIDGE = 1e-4
BOUNDED_PRIORS = ("double_pareto", "laplace", "neg")


class NetworkLasso(FittedNetworkLasso):
    """The base of `NetworkLassoClassifier` and `NetworkLassoRegressor`."""

    graph_features: Any
    covariates: Any
    method: str
    adaptive: bool
    alpha: Any
    graph: Any
    min_segment_size: int | str
    cv: Any
    n_reweightings: int
    ridge: float | str
    standardize: bool
    tol: float
    max_iter: int
    prior: Any
    formulation: str

    def _fit(self, X: Any, y: np.ndarray, family: str, scoring: str) -> None:
        """Fit to a checked response."""
        self._check_settings()
        frame, named = as_frame(X)
        self._forget_fit()
        data = self._observe(frame, named, y)
        self.family_ = family
        self._y, self._covariates, self._positions = y, data.covariates, data.positions
        self.seed_ = draw_seed(self.random_state)
        chains = self._prepare_sampling(data) if self.method == "gibbs" else None
        self._tune(data, scoring)
        solver, self._places = data.solver(np.arange(len(y)), self._segment_settings(self.ridge_))
        self.graph_, self.nodes_, self._place_of_row = solver.graph, solver.loss.nodes, None
        if self.graph is not None and data.positions.size:
            self._places, self._place_of_row = Places.of(data.positions, data.indicators)
        solution = solver.solve(self.alpha_, self.tol, self.min_segment_size_)
        warn_if_unfinished([solution], type(self).__name__)
        self.objective_, self.duality_gap_ = solution.objective, solution.gap
        self.converged_ = solution.converged
        self.n_iter_, self.edge_penalties_ = solver.n_iter, solver.capacity
        self._node_coef = solver.coefficients(solution)
        self._set_labels(solution.point.labels)
        if chains is not None:
            self._sample(solver, chains)
        coef = self._node_coef[self.nodes_]
        self.intercept_, self.coef_ = coef[:, 0].copy(), coef[:, 1:].copy()
        self.segments_ = self._segment_table(solver, coef)

    def _checks(self) -> list[Check]:
        return segment_checks(self)

    def _story(self) -> Story:
        from bscc_models.segments.story import describe

        return describe(self)

    def _check_settings(self) -> None:
        check_choice("method", self.method, ["iwls", "admm", "gibbs"])
        check_choice("adaptive", self.adaptive, [True, False])
        if isinstance(self.alpha, str):
            check_choice("alpha", self.alpha, ["cv"])
        else:
            many = np.ndim(self.alpha) > 0
            alpha = check_vector(self.alpha, name="alpha").values.min() if many else self.alpha
            check_number("alpha", alpha, low=0)
        if self.min_segment_size != "auto":
            check_integer("min_segment_size", self.min_segment_size)
        for name in ("n_neighbors", "n_reweightings", "max_iter"):
            check_integer(name, getattr(self, name))
        if self.ridge != "auto":
            check_number("ridge", self.ridge, low=0, strict=True)
        check_number("tol", self.tol, low=0, high=1, strict=True)

    def _observe(self, frame: pd.DataFrame, named: bool, y: np.ndarray) -> Observations:
        """Sort the columns into graph features and covariates, and encode both."""
        if len(frame) != len(y):
            raise InputError(f"X has {len(frame):,} rows and y has {len(y):,}; they must agree.")
        everything, placing = list(frame.columns), []
        if self.graph_features is not None:
            placing = column_names(self.graph_features, frame, "graph_features")
        if self.covariates is None:
            covariates = [name for name in everything if name not in placing]
        else:
            covariates = column_names(self.covariates, frame, "covariates")
        if self.graph_features is None and self.graph is None:
            placing = everything
        if not placing and self.graph is None:
            raise InputError("graph_features is empty. Name a column, or give a graph.")
        self._placing = Encoding.of(frame, placing, baseline=False)
        self._terms = Encoding.of(frame, covariates, baseline=True)
        for name, levels in self._terms.levels.items():
            if len(levels) >= MOST_LEVELS:
                raise InputError(
                    f"Column {name!r} has {len(levels) + 1:,} different values, too many to give "
                    "each a coefficient in every segment. Leave it out of the covariates."
                )
        n, d = len(frame), len(self._terms.names) + 1
        defaults = frame.index.equals(pd.RangeIndex(n))
        self.row_ids_ = np.arange(n) if defaults else frame.index.to_flat_index().to_numpy()
        graph = self.graph
        if graph is not None:
            graph = as_graph(graph, n, None if defaults else list(self.row_ids_))
        n_edges = n * min(self.n_neighbors, n) if graph is None else graph.n_edges
        what = f"A graph of {n_edges:,} edges with {d} coefficients a row"
        check_memory(n_edges * (120 * d + 800), what, "Use fewer neighbours or covariates.")
        self.n_features_in_ = len(everything)
        if named:
            self.feature_names_in_ = np.array(everything, dtype=object)
        self.covariate_names_ = np.array(self._terms.names, dtype=object)
        return Observations(
            self._terms.transform(frame),
            y,
            self._placing.transform(frame),
            self._placing.indicators,
            graph,
            self.n_neighbors,
        )

    def _tune(self, data: Observations, scoring: str) -> None:
        """Settle alpha, the ridge and the minimum size, by cross-validation if alpha is open."""
        size = None if isinstance(self.min_segment_size, str) else self.min_segment_size
        self.ridge_ = FAINT_RIDGE if isinstance(self.ridge, str) else self.ridge
        if not isinstance(self.alpha, str) and np.ndim(self.alpha) == 0:
            self.alpha_, self.min_segment_size_ = float(self.alpha), size or 1
            self.cv_results_ = self.held_out_ = None
            return
        rows = np.hstack([data.positions, data.covariates])
        tuning = cross_validate(
            data,
            self._segment_settings(self.ridge_),
            make_folds(self.cv, rows, data.y, self.seed_, stratify=self.family_ == "logistic"),
            scoring,
            alphas=None if isinstance(self.alpha, str) else np.asarray(self.alpha, dtype=float),
            min_size=size,
            tune_ridge=self.ridge == "auto",
        )
        self.alpha_, self.ridge_, self.min_segment_size_, self.cv_results_, self.held_out_ = tuning

    def _segment_settings(self, ridge: float) -> SegmentSettings:
        return SegmentSettings(
            family=self.family_,
            method="admm" if self.method == "admm" else "iwls",
            n_reweightings=self.n_reweightings if self.adaptive else 0,
            ridge=ridge,
            standardize=bool(self.standardize),
            max_iter=self.max_iter,
        )

    def _set_labels(self, node_labels: np.ndarray) -> None:
        """Number the segments from the largest."""
        sizes = np.bincount(node_labels[self.nodes_])
        self._node_labels = np.argsort(np.argsort(-sizes, kind="stable"))[node_labels]
        self.labels_, self.n_clusters_ = self._node_labels[self.nodes_], len(sizes)

    def _segment_table(self, solver: SegmentSolver, coef: np.ndarray) -> pd.DataFrame:
        labels, terms = self.labels_, self._term_names()
        refit, errors = solver.refit(labels)
        blocks = {"": group_means(coef.T, labels).T, "_refit": refit, "_refit_se": errors}
        if self.method == "gibbs":
            blocks["_lower"], blocks["_upper"] = self._segment_intervals(0.9)
        about = {
            "size": np.bincount(labels),
            "mean_response": group_means(self._y[None], labels)[0],
        }
        tables = [pd.DataFrame(v, columns=[t + end for t in terms]) for end, v in blocks.items()]
        return pd.concat([pd.DataFrame(about), *tables], axis=1).rename_axis("segment")

    def _prepare_sampling(self, data: Observations) -> dict[str, Any]:
        from bscc_models.segments.sampling import check_sampling_size
        from samplers.scales import PRIORS, ScalePrior

        prior = self.prior.name if isinstance(self.prior, ScalePrior) else self.prior
        if not isinstance(self.prior, ScalePrior):
            check_choice("prior", prior, PRIORS)
        check_choice("formulation", self.formulation, ["calibrated", "paper"])
        solver = data.solver(np.arange(len(data.y)), self._segment_settings(FAINT_RIDGE))[0]
        has_cycles = solver.graph.n_edges + solver.graph.components().max() >= solver.graph.n_nodes
        if self.formulation == "paper" and has_cycles and prior not in BOUNDED_PRIORS:
            raise InputError(
                f"The {prior} prior has a pole on every edge, and on a graph with cycles "
                "formulation='paper' can make the posterior improper. Use 'calibrated'."
            )
        chains = self._chain_settings(num_warmup=300, num_samples=1000, thinning=2)
        check_integer("num_samples", chains["num_samples"], low=chains["thinning"])
        check_sampling_size(solver, chains)
        return chains

    def _sample(self, solver: SegmentSolver, chains: dict[str, Any]) -> None:
        from bscc_models.segments.sampling import problem_of, sample_network

        prior = "laplace" if self.prior == "double_pareto" and not self.adaptive else self.prior
        problem = problem_of(solver, prior, self.formulation, firmer=self.ridge == "auto")
        self._set_posterior(sample_network(solver, problem, self._y, self._term_names(), chains))
        self._node_coef = self.idata_["posterior"]["coef"].to_numpy().mean(axis=(0, 1))
