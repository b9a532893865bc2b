"""From the model's table to what bags are drawn from: a space, a metric and the rows that count."""

from typing import Any, NamedTuple

import numpy as np
from sklearn.cluster import DBSCAN
from sklearn.neighbors import NearestNeighbors

from bscc_models.clustering.consensus.bags import (
    MOST_AXES,
    SHAPE_DIMENSIONS,
    Source,
    principal_axes,
)
from bscc_models.clustering.consensus.levels import by_size, joined, nearest_rows
from bscc_models.clustering.consensus.metric import Metric, learn_metric
from bscc_models.clustering.consensus.outliers import FAR, find_outliers
from bscc_models.clustering.consensus.screening import smooth_columns
from bscc_models.clustering.consensus.space import Space, rounding
from bscc_models.clustering.filling import filled, some_rows
from bscc_models.clustering.models.sparse import Draws, Table, draw_partitions, mixture_table
from bscc_models.clustering.units import Units
from bscc_models.graphs.graph import Graph
from bscc_models.graphs.neighbors import nearest_neighbors

_MOST_ROWS, _MOST_SHAPE_ROWS = 4000, 10_000
_MIXTURE_CELLS = 140_000
_DONORS = 10
_MOST_OUTLIERS = 0.1
_FEW_VALUES = 12


class Sample(NamedTuple):
    """The sparse mixture of some ``rows``, and draws from its posterior."""

    rows: np.ndarray
    table: Table
    draws: Draws


class Placing(NamedTuple):
    """What the user said of the columns and rows. ``graph`` was made without the columns."""

    units: Units
    prior: Any
    weights: np.ndarray
    graph: Graph | None
    n_clusters: int
    seed: int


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
    sample: Sample

    def weighted(self, gaps: bool = False) -> np.ndarray:
        """Return the rows in the metric, without the columns that do not count in it."""
        points = np.where(self.missing, np.nan, self.points) if gaps else self.points
        return (points * self.metric.weights)[:, self.metric.weights > 0]


def place_rows(scaled: np.ndarray, placing: Placing, level: bool = False) -> Placed:
    """Fit the space, the mixture and the metric. If there are outliers, fit again without them.

    With ``level``, the leading axis is drawn in. On a given graph, smoothness is all the structure
    that columns need.
    """
    units, graph = placing.units, placing.graph

    def place(outliers: np.ndarray) -> Placed:
        space = Space.of(scaled, units.indicators, ~outliers)
        space = space.levelled(filled(space.of_rows(scaled))[~outliers]) if level else space
        places = space.of_rows(scaled)
        points, missing = filled(places), np.isnan(places)
        steps = np.zeros(scaled.shape[1]) if space.proportions else rounding(places)
        rows = _distinct(points, np.flatnonzero(~outliers & ~missing.all(axis=1)))
        rows = np.sort(rows[some_rows(len(rows), _mixture_rows(points.shape[1]))])
        table = mixture_table(places[rows], units.source, steps, placing.prior, placing.weights)
        sample = Sample(rows, table, draw_partitions(table, placing.seed))
        chances = sample.draws.selected.mean(axis=0)
        metric = learn_metric(points[~outliers], ~missing[~outliers], units.source, steps, chances)
        if graph is not None:
            metric = metric._replace(structured=smooth_columns(points, graph))
        if placing.prior is None:
            metric = metric._replace(weights=np.ones(scaled.shape[1]))
        return Placed(space, metric, points, missing, steps, outliers, graph is not None, sample)

    placed = place(np.zeros(len(scaled), dtype=bool))
    outliers = _far_rows(placed, placing.n_clusters)
    return place(outliers) if outliers.any() else placed


def has_main_axis(placed: Placed) -> bool:
    """Whether one axis through many columns holds most of the variance, and may hide the rest."""
    points = placed.points[placed.sample.rows]
    points = points - points.mean(axis=0)
    leading = np.sum((points @ principal_axes(points, 1)) ** 2)
    return points.shape[1] > SHAPE_DIMENSIONS and 2 * leading > np.sum(points**2)


def sampled_partitions(placed: Placed, partitions: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Carry the mixture's partitions (draw, ·) over to these rows, from the nearest that it saw.

    Equal rows get one label. A component of one or two rows holds a wild cell, and is no
    cluster. Its rows join the nearest.
    """
    points, seen = placed.weighted(), placed.sample.rows
    nearest = np.searchsorted(seen, rows).clip(max=len(seen) - 1)
    if (unseen := seen[nearest] != rows).any():
        nearest[unseen] = nearest_rows(points[seen], points[rows[unseen]])
    _, firsts, original = np.unique(points[seen], axis=0, return_index=True, return_inverse=True)
    whole, nearest = [], firsts[original][nearest]
    for labels in partitions:
        sizes = np.bincount(labels)
        kept = sizes[labels] >= min(3, len(seen) / 10, sizes.max())
        whole.append(by_size(joined(np.where(kept, labels, -1), points[seen])[nearest]))
    return np.array(whole)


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


def small_groups(placed: Placed) -> np.ndarray:
    """Number the groups of three or more outliers that are as dense as usual rows, or give -1."""
    far, groups = placed.outliers, np.full(len(placed.outliers), -1)
    if far.sum() >= 3:
        points = placed.weighted()
        usual = NearestNeighbors(n_neighbors=2).fit(
            points[~far][some_rows(np.sum(~far), _MOST_ROWS)]
        )
        reach = FAR * np.quantile(usual.kneighbors()[0][:, 1], 0.9) + 1e-12
        groups[far] = DBSCAN(reach, min_samples=3).fit_predict(points[far])
    return groups


def bagged_rows(placed: Placed, outliers: np.ndarray) -> np.ndarray:
    """Choose the rows that bags draw from. The others follow their neighbours among these."""
    used = placed.metric.weights > 0
    rows = np.flatnonzero(~outliers & ~placed.missing[:, used].all(axis=1))
    rows = _distinct(placed.points[:, used], rows)
    return np.sort(rows[some_rows(len(rows), _most_rows(used.sum()))])


def _distinct(points: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Count copies once. Rows that repeat because few values are possible are no copies."""
    points = points[rows]
    firsts = np.unique(points, axis=0, return_index=True)[1]
    if len(firsts) < len(rows) and points.shape[1] > 1:
        n_values = 1 + np.count_nonzero(np.diff(np.sort(points, axis=0), axis=0), axis=0).max()
        if n_values > max(_FEW_VALUES, 0.8 * len(firsts)):
            return rows[np.sort(firsts)]
    return rows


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


def _mixture_rows(p: int) -> int:
    return next((n for n in (1024, 512, 256) if n * p <= _MIXTURE_CELLS), 128)
