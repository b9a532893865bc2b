"""What the clusters of a fitted ``BayesianConvexClustering`` can be asked."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from bscc_models.clustering.bayesian_centers import FittedCenters
from bscc_models.clustering.columns import Kinds, coded
from bscc_models.clustering.consensus.clouds import indicators
from bscc_models.clustering.consensus.levels import by_size
from bscc_models.clustering.consensus.membership import count_probabilities, vote, voters
from bscc_models.clustering.consensus.partition import Clusters, Request, find_clusters
from bscc_models.clustering.consensus.source import Placed, Placing, has_main_axis, place_rows
from bscc_models.clustering.consensus.space import Space
from bscc_models.clustering.filling import filled
from bscc_models.clustering.models.problem import (
    is_complete,
)
from bscc_models.clustering.profiles import profile
from bscc_models.errors import InputError
from bscc_models.estimators.novelty import novelty, warn_of_novel_rows
from bscc_models.graphs.graph import Graph
from bscc_models.inputs.frames import index_of, to_pandas
from bscc_models.validation import check_integer, check_memory


class FittedClustering(FittedCenters):
    """The queries of a clustering, which read only its arguments and fitted attributes."""

    def predict_proba(self, X: Any, n_clusters: int | None = None) -> np.ndarray:
        """Return new rows' memberships, from their nearest fitted rows, at any level."""
        values, units, own = self._new_values(X), self._units, self.membership_probabilities_
        if n_clusters not in (None, self.n_clusters_):
            own = indicators(self.labels_at(n_clusters), n_clusters)
        warn_of_novel_rows(units.scaled(self.data_), units.scaled(values), index_of(X))
        known = self._points(self.data_)
        usable = ~np.isnan(known).all(axis=1)
        return vote(voters(filled(known)[usable], self._points(values)), own[usable])

    def predict(self, X: Any, n_clusters: int | None = None) -> np.ndarray:
        """Return each new row's most probable cluster, numbered as `labels_at` numbers them."""
        return self.predict_proba(X, n_clusters).argmax(axis=1)

    @property
    def cluster_profiles_(self) -> pd.DataFrame:
        """Each cluster's ``n_rows``, its mean of each column, and its share of each level."""
        check_is_fitted(self)
        frame = pd.DataFrame(self.data_, columns=self._feature_names()).drop(columns=self.left_out_)
        for name, levels in self.categories_.items():
            frame[name] = frame[name].map(dict(enumerate(levels)))
        return profile(frame, self.labels_, self.categories_)

    def profile(self, other: Any) -> pd.DataFrame:
        """Tabulate other columns of the fitted rows, in order, as ``cluster_profiles_`` does."""
        check_is_fitted(self)
        if len(frame := pd.DataFrame(to_pandas(other))) != len(self.labels_):
            raise InputError(f"Pass the {len(self.labels_):,} fitted rows; got {len(frame):,}.")
        return profile(frame, self.labels_)

    def novelty(self, X: Any) -> np.ndarray:
        """Return how unlike every fitted row each new one is, from 0 to 1.

        Usual rows score under about 0.2. Above 0.5 a row belongs to no cluster, whatever its
        memberships say, and `predict` warns of it.
        """
        values = self._new_values(X)
        return novelty(*map(self._units.scaled, (self.data_, values)))

    def labels_at(self, k: int) -> np.ndarray:
        """Return the labels at the level of ``k`` clusters, the largest first.

        A level that is not in ``levels_`` is found afresh.
        """
        check_is_fitted(self)
        if check_integer("k", k, high=len(self.labels_)) == self.n_clusters_:
            return self.labels_.copy()
        if (tried := self.levels_["n_clusters"].to_numpy() == k).any():
            return self.level_labels_[tried.argmax()].astype(np.int64)
        views = self._views(None if self.graph is None else self.graph_)
        found = self._found(views, k, self.pilot_.edge_strength[None])
        if (count := found.memberships.shape[2]) < k:
            raise InputError(f"k={k}, but the rows support only {count} clusters. Ask for fewer.")
        return found.memberships.mean(axis=0).argmax(axis=1)

    def partition_draws(self) -> np.ndarray:
        """Return the (draw, n) partitions. Each numbers its own clusters from 0."""
        check_is_fitted(self)
        return self.label_draws_.astype(np.int32)

    def co_clustering(self, rows: Any = None) -> np.ndarray:
        """Return the share of draws in which each pair is together, among ``rows`` or all rows."""
        check_is_fitted(self)
        rows = slice(None) if rows is None else rows
        n = len(self.labels_[rows])
        check_memory(16.0 * n * n, f"Co-clustering {n:,} rows", "Pass rows= to choose fewer.")
        draws = self.label_draws_ if self._is_bagged else self.membership_draws_
        together = np.zeros((n, n))
        for some in np.array_split(draws[:, rows], -(-len(draws) // 24)):
            marks = np.eye(draws.max() + 1)[some] if self._is_bagged else some.astype(float)
            flat = marks.transpose(1, 0, 2).reshape(n, -1)
            together += flat @ flat.T
        together /= len(draws)
        np.fill_diagonal(together, 1)
        return np.minimum(together, 1, out=together)

    def _new_values(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return self._new_table(
            coded(X, Kinds(self.categories_, self.left_out_)), allow_missing=True
        )

    def _views(self, given: Graph | None) -> list[Placed]:
        """Put the rows in their space, and in a second one if a single axis rules it."""
        telling = None if given is None or is_complete(given) else given
        units, columns = self._units, (self.feature_prior, self._column_weights())
        placing = Placing(units, *columns, telling, self.n_clusters or 1, self._search_seed)
        plain = place_rows(scaled := units.scaled(self.data_), placing)
        if self._shares_graph or units.indicators.any() or not has_main_axis(plain):
            return [plain]
        return [plain, place_rows(scaled, placing, level=True)]

    @property
    def _search_seed(self) -> int:
        """A fit by ``method="map"`` repeats, even without a seed."""
        return 0 if self.method_ == "map" and self.random_state is None else self.seed_

    def _found(
        self, views: list[Placed], n_clusters: int | None, strengths: Any = None
    ) -> Clusters:
        request = Request(
            n_clusters, self.n_neighbors, self.read_out, self.prior, self._search_seed
        )
        if self._shares_graph:
            request = request._replace(graph=self.graph_, strengths=strengths)
            if self.read_out == "auto" and self.graph is not None and not is_complete(self.graph_):
                request = request._replace(read_out="cut")  # clouds would ignore the user's graph
        return find_clusters(views, self._units.source, len(self.varying_), request)

    def _upgrade(self, stored: dict[str, Any]) -> None:
        super()._upgrade(stored)
        if "labels_" in stored:
            self.__dict__.setdefault("posterior_weight_", 0.0)
        if "labels_" not in stored or "levels_" in stored:
            return
        self.categories_, self.left_out_ = {}, []
        self.space_ = Space.straight(len(self.scale_))
        self.label_draws_ = np.array([*map(by_size, self.membership_draws_.argmax(axis=2))])
        self.n_clusters_probabilities_ = count_probabilities(self.labels_[None])
        self.levels_ = pd.DataFrame({"n_clusters": [self.n_clusters_], "support": [np.nan]})
        self.resolutions_, self.level_labels_ = self.levels_.copy(), self.labels_[None]
        self.outliers_ = np.zeros(len(self.labels_), dtype=bool)
        self.selection_probabilities_ = 1.0 * stored["selected_features_"]

    def _needed_columns(self) -> dict[str, bool]:
        names = (name for name in self._feature_names() if name not in self.left_out_)
        return {name: name in self.categories_ for name in names}

    def _points(self, values: np.ndarray) -> np.ndarray:
        """Return rows in the metric of the graph, without the columns that do not count in it."""
        units = self._units
        weights = self.metric_weights_[units.source]
        return (self.space_.of_rows(units.scaled(values)) * weights)[:, weights > 0]
