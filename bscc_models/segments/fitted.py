"""What a fitted network lasso can answer: coefficients, segments and intervals for any rows."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils.validation import check_is_fitted

from bscc_models._wording import listing
from bscc_models.errors import InputError
from bscc_models.estimators.base import BayesianEstimator
from bscc_models.estimators.encoding import Encoding, as_frame
from bscc_models.graphs.places import Places
from bscc_models.posterior.intervals import equal_tailed
from bscc_models.solvers.fusion.families import FAMILIES

if TYPE_CHECKING:
    import xarray as xr

_CELLS_AT_ONCE = 4_000_000
_RESERVED = ("segment", "size", "mean_response", "intercept")


class FittedNetworkLasso(BayesianEstimator):
    """The methods that read a network lasso's fit."""

    n_neighbors: int
    family_: str
    nodes_: np.ndarray  # each fitted row's node
    labels_: np.ndarray
    n_clusters_: int
    _terms: Encoding
    _placing: Encoding
    _places: Places | None
    _place_of_row: np.ndarray | None  # only where a given graph, not the places, made the nodes
    _node_coef: np.ndarray  # (n_nodes, 1 + p)
    _node_labels: np.ndarray
    _covariates: np.ndarray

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
        draws = self._draws()["posterior"]["coef"].to_numpy()
        return draws.reshape(-1, *draws.shape[2:])

    def _segment_intervals(self, prob: float) -> np.ndarray:
        """Return lower and upper limits, (2, segments, 1 + p), of each segment's mean."""
        sizes = np.bincount(self.labels_)
        averaging = sparse.csr_array((1 / sizes[self.labels_], (self.labels_, self.nodes_)))
        means = np.array([averaging @ draw for draw in self._coef_draws()])
        return np.moveaxis(equal_tailed(means, prob), -1, 0)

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
