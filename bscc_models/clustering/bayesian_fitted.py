"""What a fitted ``BayesianConvexClustering`` can be asked."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from sklearn.utils.validation import check_is_fitted

from bscc_models._arrays import evenly_spaced
from bscc_models.clustering import path
from bscc_models.clustering.centers import center_draws, row_log_likelihood
from bscc_models.clustering.evidence import Pilot
from bscc_models.clustering.membership import vote
from bscc_models.clustering.metric import filled
from bscc_models.clustering.problem import checked_feature_weights, clustering_problem
from bscc_models.clustering.selection import neighbor_counts
from bscc_models.clustering.units import Units
from bscc_models.errors import InputError
from bscc_models.estimators.base import BayesianEstimator
from bscc_models.graphs.graph import Graph
from bscc_models.posterior.idata import per_draw, pooled
from bscc_models.validation import check_choice, check_integer, check_memory, check_vector
from samplers.clustering import ClusteringProblem


class FittedClustering(BayesianEstimator):
    """The queries of a clustering. The model sees ``(X - offset_)[:, varying_] / scale_``."""

    prior: Any
    feature_prior: Any
    formulation: str
    graph: Any
    n_neighbors: int | None
    feature_weights: Any
    standardize: bool
    center_estimate: str

    data_: np.ndarray
    graph_: Graph
    pilot_: Pilot
    metric_weights_: np.ndarray
    varying_: np.ndarray
    offset_: np.ndarray
    scale_: np.ndarray
    centers_: np.ndarray
    center_draws_: np.ndarray
    sigma2_: float
    membership_draws_: np.ndarray
    membership_probabilities_: np.ndarray
    idata_: Any

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return (m, n_clusters_) memberships of new rows, from their nearest fitted rows."""
        points = self._points(self._new_table(X, allow_missing=True))
        known = self._points(self.data_)
        usable = ~np.isnan(known).all(axis=1)
        return vote(filled(known)[usable], self.membership_probabilities_[usable], points)

    def predict(self, X: Any) -> np.ndarray:
        """Return the most probable cluster of each new row."""
        return self.predict_proba(X).argmax(axis=1)

    def co_clustering(self, rows: Any = None) -> np.ndarray:
        """Return the probability that each pair shares a cluster, among ``rows`` or all rows."""
        check_is_fitted(self)
        draws = self.membership_draws_ if rows is None else self.membership_draws_[:, rows]
        n = draws.shape[1]
        check_memory(8.0 * n * n, f"Co-clustering {n:,} rows", "Pass rows= to choose fewer.")
        flat = draws.transpose(1, 0, 2).reshape(n, -1).astype(float)
        together = flat @ flat.T
        together /= len(draws)
        np.fill_diagonal(together, 1)
        return np.minimum(together, 1, out=together)

    def problem(self, pad_to: int = 0) -> ClusteringProblem:
        """Return the fitted problem, in the model's units, for the zoo's models and kernels."""
        weights = checked_feature_weights(self.feature_weights, len(self.varying_))
        return clustering_problem(
            self._units.scaled(self.data_),
            self.graph_,
            prior=self.prior,
            feature_prior=self.feature_prior,
            formulation=self.formulation,
            feature_weights=weights[self.varying_],
            pilot=self.pilot_,
            pad_to=pad_to,
        )

    def sample_centers(self, n_draws: int = 100) -> np.ndarray:
        """Return (n_draws, n, p) posterior draws of the centres, remade from the stored scales."""
        draws = self._scale_draws()
        check_memory(
            16.0 * check_integer("n_draws", n_draws) * self.data_.size,
            f"{n_draws:,} draws of the centres",
            "Lower n_draws.",
        )
        chosen = evenly_spaced(len(draws["sigma2"]), n_draws)
        some = {name: each[chosen] for name, each in draws.items()}
        return self._units.unscaled(np.array(list(center_draws(self.problem(), some, self.seed_))))

    def posterior_predictive(self, n_draws: int = 20) -> np.ndarray:
        """Return (n_draws, n, p) replicated tables, around each chain's last centres in turn."""
        sigma2, rng = self._scale_draws()["sigma2"], np.random.default_rng(self.seed_)
        tables = self.center_draws_[np.arange(n_draws) % len(self.center_draws_)]
        spread = np.sqrt(rng.choice(sigma2, (n_draws, 1, 1))) * self.scale_
        tables[..., self.varying_] += spread * rng.normal(size=tables[..., self.varying_].shape)
        return tables

    def log_likelihood(self) -> xr.DataArray:
        """Return each row's log-likelihood given the other rows' centres: (chain, draw, row)."""
        cells = row_log_likelihood(self.problem(), self.graph_, self._scale_draws(), self.seed_)
        cells -= ~np.isnan(self.data_[:, self.varying_]) @ np.log(self.scale_)
        return per_draw(self.idata_, cells, "X", "row", self.row_ids_)

    def cluster_path(
        self,
        values: Sequence[float] | None = None,
        *,
        parameter: str = "fusion",
        method: str = "gibbs",
        num_warmup: int = 100,
        num_samples: int = 300,
        tolerance: float = 0.1,
    ) -> path.BayesianPath:
        """Follow the centres along a grid of one hyperparameter of the edges' prior.

        Parameters
        ----------
        parameter : str
            A field of the prior, such as ``"rate"`` for Laplace, or ``"fusion"``, which multiplies
            every edge's weight: 1 is the fit itself.
        method : {"gibbs", "map"}
            A short chain at each value, or a quick deterministic sketch of ``"fusion"`` that
            reweights the pilot and leaves the columns unshrunk.
        tolerance : float
            Draws never fuse exactly, so an edge counts as fused at this share of its usual length.
        """
        check_is_fitted(self)
        check_choice("method", method, ("gibbs", "map"))
        grid = (
            np.geomspace(0.1, 30, 20) if values is None else check_vector(values, name="values")[0]
        )
        if (grid <= 0).any():
            raise InputError("The values of a hyperparameter must be positive.")
        if method == "map" and parameter != "fusion":
            raise InputError(f"A path over {parameter!r} needs method='gibbs'.")
        check_memory(16.0 * len(grid) * self.data_.size, "This path", "Give fewer values.")
        X = filled(self._units.scaled(self.data_))
        if method == "map":
            steps = path.reweighted_path(X, self.graph_, self.pilot_.edge_strength, grid.tolist())
        else:
            lengths = {"num_warmup": num_warmup, "num_samples": num_samples, "seed": self.seed_}
            problem = self.problem(self._most_edges(len(X), self.graph_))
            steps = path.sampled_path(
                problem,
                self.graph_,
                parameter,
                grid.tolist(),
                self.center_estimate,
                **lengths,
            )
        centers = np.array(list(steps))
        labels = np.array([path.fused_labels(X, self.graph_, each, tolerance) for each in centers])
        return path.BayesianPath(
            grid, self._units.unscaled(centers), labels, labels.max(axis=1) + 1, parameter
        )

    def _most_edges(self, n: int, given: Graph | None) -> int:
        """Return the number of edges that any learned graph is padded to, or the given graph's."""
        if self.graph is not None and given is not None:
            return given.n_edges
        return n * min(self.n_neighbors or max(neighbor_counts(n)), n - 1)

    def _scale_draws(self) -> dict[str, np.ndarray]:
        """Return the stored draws with chains end to end, in the model's units."""
        idata = self._draws()
        draws = {str(name): pooled(idata, str(name)) for name in idata["posterior"].data_vars}
        return {**draws, "sigma2": draws["sigma2"] / self._units.noise**2}

    @property
    def _units(self) -> Units:
        noise = 1.0 if self.standardize else float(self.scale_[0])
        return Units(self.varying_, self.offset_, self.scale_, noise)

    def _points(self, values: np.ndarray) -> np.ndarray:
        """Return rows in the metric of the graph, without the columns that do not count in it."""
        weights = self.metric_weights_[self.varying_]
        return (self._units.scaled(values) * weights)[:, weights > 0]
