"""What the network lasso's classifier and regressor share: the fit, and what it answers."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils.validation import check_is_fitted

from bscc_models._wording import listing
from bscc_models.errors import InputError
from bscc_models.estimators.base import BayesianEstimator, draw_seed
from bscc_models.estimators.encoding import as_frame
from bscc_models.graphs.places import Places
from bscc_models.inputs.frames import id_array
from bscc_models.posterior.intervals import equal_tailed
from bscc_models.posterior.verdict import Check
from bscc_models.report.story import Story
from bscc_models.segments.checks import segment_checks
from bscc_models.segments.fusion import SegmentSettings, SegmentSolver
from bscc_models.segments.observations import choose_columns, observe
from bscc_models.segments.summary import largest_first, segment_table
from bscc_models.segments.tuning import FAINT_RIDGE, tune
from bscc_models.solvers.fusion.admm import warn_if_unfinished
from bscc_models.solvers.fusion.families import FAMILIES
from bscc_models.validation import check_choice, check_integer, check_number, check_vector

if TYPE_CHECKING:
    import xarray as xr

_CELLS_AT_ONCE = 4_000_000
_RESERVED = ("segment", "size", "mean_response", "intercept")


class NetworkLasso(BayesianEstimator):
    """The base of `NetworkLassoClassifier` and `NetworkLassoRegressor`."""

    graph_features: Any
    covariates: Any
    method: str
    adaptive: bool
    alpha: Any
    n_neighbors: int
    graph: Any
    min_segment_size: int | str
    n_reweightings: int
    ridge: float | str
    standardize: bool
    tol: float
    max_iter: int
    prior: Any
    formulation: str

    def _fit(self, X: Any, y: np.ndarray, family: str, scoring: str) -> None:
        """Fit to a checked response: encode, tune, solve, perhaps sample, and tabulate."""
        self._check_settings()
        frame, named = as_frame(X)
        columns = choose_columns(
            frame, self.graph_features, self.covariates, self.graph is not None
        )
        data = observe(frame, y, *columns, self.graph, self.n_neighbors)
        self._forget_fit()
        settings, rows = self._solver_settings(family), np.arange(len(y))
        chains = self._sampling(data.solver(rows, settings)[0]) if self.method == "gibbs" else {}
        seed = chains["seed"] if chains else draw_seed(self.random_state)
        tuning = tune(data, settings, self.get_params(deep=False), scoring, seed)
        solver, places = data.solver(rows, settings._replace(ridge=tuning.ridge))
        solution = solver.solve(tuning.alpha, self.tol, tuning.min_size)
        warn_if_unfinished([solution], type(self).__name__)
        labels = largest_first(solution.point.labels, nodes := solver.loss.nodes)
        self._placing, self._terms = columns
        draws = self._sample(solver, y, chains) if chains else solver.coefficients(solution)[None]

        self.n_features_in_, self.row_ids_ = frame.shape[1], id_array(frame.index)
        if named:
            self.feature_names_in_ = np.array(frame.columns, dtype=object)
        self.covariate_names_ = np.array(self._terms.names, dtype=object)
        self._y, self._covariates, self._positions = y, data.covariates, data.positions
        self.family_, self.seed_, self.graph_, self.nodes_ = family, seed, solver.graph, nodes
        self._places, self._place_of_row = places, None
        if data.graph is not None and data.positions.size:  # the graph, not the places, made nodes
            self._places, self._place_of_row = Places.of(data.positions, data.indicators)
        self.alpha_, self.ridge_, self.min_segment_size_, self.cv_results_, self.held_out_ = tuning
        self.objective_, self.duality_gap_ = solution.objective, solution.gap
        self.converged_, self.n_iter_ = solution.converged, solver.n_iter
        self.edge_penalties_ = solver.capacity
        self._node_coef, self._node_labels = draws.mean(axis=0), labels
        self.intercept_, self.coef_ = self._node_coef[nodes, 0], self._node_coef[nodes, 1:]
        self.labels_, self.n_clusters_ = labels[nodes], int(labels.max()) + 1
        self.segments_ = segment_table(solver, y, self.labels_, draws, self._term_names())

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

    def _solver_settings(self, family: str) -> SegmentSettings:
        return SegmentSettings(
            family=family,
            method="admm" if self.method == "admm" else "iwls",
            n_reweightings=self.n_reweightings if self.adaptive else 0,
            ridge=FAINT_RIDGE if isinstance(self.ridge, str) else self.ridge,
            standardize=bool(self.standardize),
            max_iter=self.max_iter,
        )

    def _sampling(self, solver: SegmentSolver) -> dict[str, Any]:
        """Check the sampler's arguments before any work, and return those of its chains."""
        from bscc_models.segments.sampling import check_prior, check_sampling_size

        check_prior(solver, self.prior, self.formulation)
        chains = self._chain_settings(num_warmup=300, num_samples=1000, thinning=2)
        check_sampling_size(solver, chains)
        return chains

    def _sample(self, solver: SegmentSolver, y: np.ndarray, chains: dict[str, Any]) -> np.ndarray:
        from bscc_models.segments.sampling import problem_of, sample_network

        prior = "laplace" if self.prior == "double_pareto" and not self.adaptive else self.prior
        problem = problem_of(solver, prior, self.formulation, firmer=self.ridge == "auto")
        self._set_posterior(sample_network(solver, problem, y, self._term_names(), chains))
        return self._coef_draws()

    def predict_coef(self, X: Any) -> np.ndarray:
        """Return each row's intercept and slopes, of shape (rows, 1 + p).

        They are the mean of those of the ``n_neighbors`` nearest fitted places, weighted by
        inverse distance. So they are a segment's own inside it, and a blend near its border.
        """
        return self._locate(X)[1] @ self._node_coef

    def predict_segment(self, X: Any) -> np.ndarray:
        """Return the segment that holds most of each row's neighbourhood."""
        shares, labels = self._locate(X)[1], self._node_labels
        members = sparse.csr_array((np.ones(len(labels)), (np.arange(len(labels)), labels)))
        return np.asarray((shares @ members).argmax(axis=1), dtype=np.int64).ravel()

    def coef_interval(self, prob: float = 0.9) -> np.ndarray:
        """Return equal-tailed intervals for ``coef_``, of shape (n, p, 2). Needs Gibbs draws."""
        return equal_tailed(self._coef_draws()[:, :, 1:], prob)[self.nodes_]

    def intercept_interval(self, prob: float = 0.9) -> np.ndarray:
        """Return equal-tailed intervals for ``intercept_``, of shape (n, 2)."""
        return equal_tailed(self._coef_draws()[:, :, 0], prob)[self.nodes_]

    def mean_interval(self, X: Any, prob: float = 0.9) -> np.ndarray:
        """Return intervals for each row's probability or expected response, of shape (rows, 2)."""
        return np.vstack([equal_tailed(means, prob) for means in self._mean_draws(X)])

    def log_likelihood(self) -> "xr.DataArray":
        """Return the pointwise log-likelihood, of shape (chain, draw, row)."""
        from bscc_models.posterior.idata import per_draw
        from bscc_models.segments.sampling import pointwise_log_likelihood, row_predictors

        eta = row_predictors(self._draws(), self.nodes_, self._covariates)
        values = pointwise_log_likelihood(self.idata_, self.family_, eta)
        return per_draw(self.idata_, values, "y", "row", self.row_ids_)

    def posterior_predictive(self, n_draws: int = 100, seed: int = 0) -> np.ndarray:
        """Simulate the fitted rows' responses, of shape (n_draws, n)."""
        draws, rng = self._coef_draws(), np.random.default_rng(seed)
        picked = rng.integers(len(draws), size=n_draws)
        coef = draws[picked][:, self.nodes_]
        eta = coef[..., 0] + np.sum(coef[..., 1:] * self._covariates, axis=-1)
        mean = FAMILIES[self.family_].mean(eta)
        if self.family_ == "gaussian":
            sigma2 = self.idata_["posterior"]["sigma2"].to_numpy().ravel()[picked]
            return rng.normal(mean, np.sqrt(sigma2)[:, None])
        return rng.binomial(1, mean) if self.family_ == "logistic" else rng.poisson(mean)

    def _mean(self, X: Any) -> np.ndarray:
        """Return the expected response; with draws, its posterior mean."""
        if hasattr(self, "idata_"):
            return np.concatenate([means.mean(axis=0) for means in self._mean_draws(X)])
        design, shares = self._locate(X)
        return FAMILIES[self.family_].mean(np.sum(design * (shares @ self._node_coef), axis=1))

    def _mean_draws(self, X: Any) -> Iterator[np.ndarray]:
        """Yield draws of the expected response, (draws, rows), for a block of rows at a time."""
        for design, coef in self._row_coefficients(X, self._coef_draws()):
            yield FAMILIES[self.family_].mean(np.einsum("rt,rtd->dr", design, coef))

    def _row_coefficients(
        self, X: Any, draws: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield blocks of the design (rows, terms) with their coefficients (rows, terms, draws)."""
        design, shares = self._locate(X)
        by_node = np.moveaxis(draws, 0, -1).reshape(draws.shape[1], -1)
        step = max(1, _CELLS_AT_ONCE // by_node.shape[1])
        for start in range(0, len(design), step):
            rows = slice(start, start + step)
            yield design[rows], (shares[rows] @ by_node).reshape(*design[rows].shape, -1)

    def _coef_draws(self) -> np.ndarray:
        from bscc_models.posterior.idata import pooled

        return pooled(self._draws(), "coef")

    def _term_names(self) -> list[str]:
        """Name the intercept and the slopes, apart from the other columns of ``segments_``."""
        return ["intercept", *(f"{n}_coef" if n in _RESERVED else n for n in self._terms.names)]

    def _needed_columns(self) -> dict[str, bool]:
        encodings = (self._placing, self._terms)
        return {name: name in each.levels for each in encodings for name in each.columns}

    def _new_frame(self, X: Any) -> pd.DataFrame:
        """Return new rows with the fit's column names. Named columns are matched by name."""
        check_is_fitted(self)
        frame, named = as_frame(X)
        if named and hasattr(self, "feature_names_in_"):
            if absent := [name for name in self._needed_columns() if name not in frame.columns]:
                raise InputError(f"X lacks columns that the fit used: {listing(absent)}.")
            return frame
        self._check_width(frame.shape[1])
        return frame.set_axis(list(self._feature_names()), axis=1)

    def _locate(self, X: Any) -> tuple[np.ndarray, sparse.csr_array]:
        """Return the rows' design (rows, 1 + p) and their weights on the nodes (rows, n_nodes)."""
        frame = self._new_frame(X)
        design = np.column_stack([np.ones(len(frame)), self._terms.transform(frame)])
        n = len(self.nodes_)
        if self._places is None:
            return design, sparse.eye_array(n, format="csr")[self._fitted_rows(frame)]
        shares = self._places.shares(self._placing.transform(frame), self.n_neighbors)
        if (at := self._place_of_row) is not None:
            shares = shares @ sparse.csr_array((1 / np.bincount(at)[at], (at, np.arange(n))))
        return design, shares

    def _fitted_rows(self, frame: pd.DataFrame) -> np.ndarray:
        """With a graph and no graph features, rows can only be placed at the graph's own nodes."""
        n, known = len(self.nodes_), pd.Index(self.row_ids_).astype(str)
        if frame.index.equals(pd.RangeIndex(len(frame))):
            at = np.arange(n) if len(frame) == n else np.array([-1])
        else:
            at = known.get_indexer(frame.index.astype(str)) if known.is_unique else np.array([-1])
        if (at < 0).any():
            raise InputError(
                f"This model was fitted on a graph of {n:,} rows without graph_features, so it "
                "cannot place other rows. Index X by the fitted rows' ids, or fit with "
                "graph_features too."
            )
        return at
