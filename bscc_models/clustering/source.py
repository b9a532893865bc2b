"""From the model's table to what bags are drawn from: a space, a metric and the rows that count."""

from typing import NamedTuple

import numpy as np
from sklearn.neighbors import NearestNeighbors

from bscc_models.clustering.bags import MOST_AXES, SHAPE_DIMENSIONS, Source, principal_axes
from bscc_models.clustering.metric import Metric, filled, learn_metric, some_rows
from bscc_models.clustering.outliers import find_outliers
from bscc_models.clustering.screening import smooth_columns
from bscc_models.clustering.space import Space, rounding
from bscc_models.clustering.units import Units
from bscc_models.graphs.graph import Graph
from bscc_models.graphs.neighbors import nearest_neighbors

_MOST_ROWS, _MOST_SHAPE_ROWS = 4000, 10_000
_DONORS = 10
_MOST_OUTLIERS = 0.1
_FEW_VALUES = 12


class Placed(NamedTuple):
    """The n rows in their space, in the model's columns, with missing cells filled and marked.

    ``steps`` are what the columns are rounded to. ``along_graph`` says that their structure was
    judged along the user's graph.
    """

    space: Space
    metric: Metric
    points: np.ndarray
    missing: np.ndarray
    steps: np.ndarray
    outliers: np.ndarray
    along_graph: bool

    def weighted(self, gaps: bool = False) -> np.ndarray:
        """Return the rows in the metric, without the columns that do not count in it."""
        points = np.where(self.missing, np.nan, self.points) if gaps else self.points
        return (points * self.metric.weights)[:, self.metric.weights > 0]


def place_rows(
    scaled: np.ndarray, units: Units, select: bool, graph: Graph | None, n_clusters: int
) -> Placed:
    """Fit the space and the metric, and find the outliers. If there are any, fit again without.

    On a ``graph`` that was made without the columns, smoothness is all the structure they need.
    """

    def place(outliers: np.ndarray) -> Placed:
        space = Space.of(scaled, units.indicators, ~outliers)
        places = space.of_rows(scaled)
        points, missing = filled(places), np.isnan(places)
        steps = np.zeros(scaled.shape[1]) if space.proportions else rounding(places)
        metric = learn_metric(points[~outliers], ~missing[~outliers], units.source, steps)
        if graph is not None:
            metric = metric._replace(structured=smooth_columns(points, graph))
        if not select:
            metric = metric._replace(weights=np.ones(scaled.shape[1]))
        return Placed(space, metric, points, missing, steps, outliers, graph is not None)

    placed = place(np.zeros(len(scaled), dtype=bool))
    outliers = _far_rows(placed, n_clusters)
    return place(outliers) if outliers.any() else placed


def table_graph(placed: Placed, n_neighbors: int) -> Graph:
    """Return the neighbour graph of the whole table's distinct rows.

    Copies of a row hang from it by one edge each. Otherwise they would be each other's only
    neighbours.
    """
    points = placed.weighted()
    _, firsts, original = np.unique(points, axis=0, return_index=True, return_inverse=True)
    near = firsts[nearest_neighbors(points[firsts], n_neighbors)[1]]
    pairs = np.column_stack([firsts.repeat(near.shape[1]), near.ravel()])
    copies = np.column_stack([np.arange(len(points)), firsts[original]])
    return Graph.from_edges(np.vstack([pairs, copies]), len(points))


def _far_rows(placed: Placed, n_clusters: int) -> np.ndarray:
    """Mark the outliers. Copies of a row count once, so that they do not shrink the usual gap."""
    points = placed.weighted()
    _, firsts, original = np.unique(points, axis=0, return_index=True, return_inverse=True)
    points = points[firsts] - points.mean(axis=0)
    sample = some_rows(len(points), _most_rows(points.shape[1]))
    leading = points @ principal_axes(points[sample], MOST_AXES)
    far = find_outliers(leading, sample, n_clusters)[original]
    return far & (far.mean() < _MOST_OUTLIERS)


def bagged_rows(placed: Placed, outliers: np.ndarray) -> np.ndarray:
    """Choose the rows that bags draw from. The others follow their neighbours among these.

    Rows that repeat in finely measured columns are copies, and count once. Rows that repeat
    because few values are possible show where the table is dense.
    """
    used = placed.metric.weights > 0
    rows = np.flatnonzero(~outliers & ~placed.missing[:, used].all(axis=1))
    points = placed.points[np.ix_(rows, used)]
    firsts = np.unique(points, axis=0, return_index=True)[1]
    if len(firsts) < len(rows):
        n_values = 1 + np.count_nonzero(np.diff(np.sort(points, axis=0), axis=0), axis=0).max()
        if n_values > max(_FEW_VALUES, 0.8 * len(firsts)) and used.sum() > 1:
            rows = rows[np.sort(firsts)]
    return np.sort(rows[some_rows(len(rows), _most_rows(used.sum()))])


def make_source(placed: Placed, rows: np.ndarray) -> Source:
    """Cut the table down to these rows and the columns that count."""
    used = placed.metric.weights > 0
    cells = np.ix_(rows, used)
    points, missing, weights = (
        placed.points[cells],
        placed.missing[cells],
        placed.metric.weights[used],
    )
    known = np.where(missing & ~missing.all(axis=1, keepdims=True), np.nan, points)
    gappy = missing.any(axis=1)
    donors = np.empty((0, 1), dtype=int)
    if gappy.any():
        search = NearestNeighbors(n_neighbors=min(_DONORS, len(rows)), metric="nan_euclidean")
        donors = search.fit(points * weights).kneighbors(known[gappy] * weights)[1]
    return Source(points, missing, weights, placed.steps[used], donors)


def _most_rows(p: int) -> int:
    return _MOST_SHAPE_ROWS if p <= SHAPE_DIMENSIONS else _MOST_ROWS
