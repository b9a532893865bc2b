"""A table as a fit reads it, and the graph that joins its rows."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bscc_models.errors import InputError
from bscc_models.estimators.groups import find_groups, independence
from bscc_models.estimators.rows import Rows
from bscc_models.graphs.convert import as_graph
from bscc_models.graphs.graph import Graph
from bscc_models.graphs.places import Places
from bscc_models.graphs.sphere import are_degrees, lon_lat, note_great_circles
from bscc_models.segments.background import Background, smooth_waves
from bscc_models.segments.basis import Basis
from bscc_models.segments.columns import Columns, shared_columns
from bscc_models.segments.fusion import Extras, SegmentSettings, SegmentSolver
from bscc_models.solvers.fusion.families import FAMILIES
from bscc_models.solvers.fusion.glm import fit_pooled
from bscc_models.validation import check_memory

MANY_PLACES = 20_000
PENALISED_WAVES = 12  # more would imitate the jumps, which a penalty makes dear
_BY_ROW = ("covariates", "y", "positions", "weights", "exposure", "groups")


class Network(NamedTuple):
    """A graph, some rows' nodes in it, and the places that made it, unless it was given."""

    graph: Graph
    nodes: np.ndarray
    places: Places | None


class Observations(NamedTuple):
    """A checked table, and how its rows are to be joined.

    Attributes
    ----------
    covariates : ndarray of shape (n, p)
    y : ndarray of shape (n,)
    positions : ndarray of shape (n, g)
        The encoded graph features, if there are any.
    indicators : ndarray of shape (g,)
    graph : Graph or None
        The user's graph over the rows.
    lon_lat : pair of int or None
        The positions' columns of longitude and latitude.
    shared : ndarray of shape (p,)
        Flags the covariates that have one coefficient for all segments.
    groups : ndarray of shape (n,) or None
        Each row's unit, if units have several rows.
    used : ndarray of bool, or None
        Flags these n rows among those of the user's table, which its graph and folds count.
    """

    covariates: np.ndarray
    y: np.ndarray
    positions: np.ndarray
    indicators: np.ndarray
    graph: Graph | None
    n_neighbors: int
    lon_lat: tuple[int, int] | None = None
    weights: np.ndarray | None = None
    exposure: np.ndarray | None = None
    shared: np.ndarray | bool = False
    groups: np.ndarray | None = None
    used: np.ndarray | None = None

    @property
    def numbers(self) -> np.ndarray:
        """Each row's number in the user's table."""
        return np.arange(len(self.y)) if self.used is None else np.flatnonzero(self.used)

    @property
    def row_weights(self) -> np.ndarray:
        """How many times each row counts."""
        return np.ones(len(self.y)) if self.weights is None else self.weights

    @property
    def offset(self) -> np.ndarray:
        """The log of each row's exposure."""
        return np.zeros(len(self.y)) if self.exposure is None else np.log(self.exposure)

    def discounted(self, correlation: float) -> "Observations":
        """Weigh each row by what it is worth, if a unit's errors have this correlation."""
        if self.groups is None:
            return self
        shares = independence(self.groups, correlation, self.weights)
        return self._replace(weights=shares * self.row_weights)

    def part(self, rows: np.ndarray) -> "Observations":
        """Return these rows alone. With a given graph they must be all."""
        by_row = {name: getattr(self, name) for name in _BY_ROW}
        return self._replace(**{name: v[rows] for name, v in by_row.items() if v is not None})

    def places(self, rows: np.ndarray) -> tuple[Places, np.ndarray]:
        """Return the places of these rows, and each one's. A row of no weight takes the nearest."""
        positions, weights = self.positions[rows], self.row_weights[rows]
        counts = None if self.weights is None else weights[weights > 0]
        nodes, used = np.empty(len(rows), np.int64), weights > 0
        places, nodes[used] = Places.of(positions[used], self.indicators, self.lon_lat, counts)
        if not used.all():
            nodes[~used] = places.shares(positions[~used], 1).indices
        return places, nodes

    def network(self, rows: np.ndarray) -> Network:
        """Join these rows alone. A given graph keeps the others as empty nodes."""
        if self.graph is not None:
            return Network(self.graph, self.numbers[rows], None)
        places, nodes = self.places(rows)
        return Network(places.graph(self.n_neighbors, bool(self.indicators.all())), nodes, places)

    def background(self, network: Network, most: int) -> Background:
        """Return at most ``most`` waves over the nodes; none if only categories place the rows."""
        if network.places is not None:
            most = 0 if self.indicators.all() else most
            return smooth_waves(network.graph, network.places.points, most)
        if self.indicators.all() or network.graph.n_nodes > len(self.y):
            return smooth_waves(network.graph, None, most)
        places, at = self.places(np.arange(len(self.y)))
        return smooth_waves(network.graph, places.points[at], most)

    def solver(
        self, rows: np.ndarray, settings: SegmentSettings
    ) -> tuple[SegmentSolver, Places | None]:
        """Set up the penalised problem of these rows alone."""
        graph, nodes, places = network = self.network(rows)
        background = self.background(network, PENALISED_WAVES) if settings.background else None
        weights = None if self.weights is None else self.weights[rows]
        extras = Extras(weights, self.offset[rows], self.shared, background)
        X, y = self.covariates[rows], self.y[rows]
        return SegmentSolver(X, y, nodes, graph, settings, extras), places


def observe(
    frame: pd.DataFrame, rows: Rows, index: pd.Index, columns: Columns, asked: Mapping[str, Any]
) -> Observations:
    """Encode the ``frame`` of the rows that count, and match a graph to the ``index`` of all."""
    n, d, k = len(index), len(columns.terms.names) + 1, asked["n_neighbors"]
    graph = None if asked["graph"] is None else as_graph(asked["graph"], n, index)
    n_edges = n * min(k, n) if graph is None else graph.n_edges
    what = f"A graph of {n_edges:,} edges with {d} coefficients a row"
    check_memory(n_edges * (120 * d + 800), what, "Use fewer neighbours or covariates.")
    positions = columns.placing.transform(frame)
    return Observations(
        covariates=columns.covariates(frame),
        positions=positions,
        indicators=columns.placing.indicators,
        graph=graph,
        n_neighbors=k,
        lon_lat=_on_the_globe(columns.placing.names, positions, asked["metric"]),
        shared=columns.marks(shared_columns(frame, asked["shared"])),
        y=rows.y,
        weights=rows.weights,
        exposure=rows.exposure,
        used=rows.used,
    )


def repeated_rows(data: Observations, family: str) -> np.ndarray | None:
    """Return the units of rows that share a place, and respond more alike than neighbours do.

    Rows that a graph joins have no place, and their covariates stand in. Categories are what is
    to be segmented, and make no units.
    """
    if data.graph is None and data.indicators.all():
        return None
    basis, law = Basis.of(data.covariates, data.y, family, True, data.weights), FAMILIES[family]
    design, y = basis.design(data.covariates), (data.y - basis.level) / basis.unit
    expected = law.mean(
        fit_pooled(law, design, y, data.row_weights, data.offset) @ design + data.offset
    )
    keys = design[1:].T
    if not data.indicators.all():
        places, at = data.places(np.arange(len(y)))
        keys = places.points[at]
    return find_groups(keys, scaled_errors(family, y, expected)[:, None])


def scaled_errors(family: str, y: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Return errors of about equal spread; for counts, by Anscombe's root."""
    return np.sqrt(y + 3 / 8) - np.sqrt(expected + 1 / 8) if family == "poisson" else y - expected


def _on_the_globe(names: list[str], positions: np.ndarray, metric: str) -> tuple[int, int] | None:
    """Return the columns of longitude and latitude, if neighbours are to be sought on the globe."""
    pair = None if metric == "euclidean" else lon_lat(names, positions)
    if metric == "auto" and pair:
        note_great_circles(names, pair, "metric='euclidean' (--metric) takes them as a plane.")
    if metric != "haversine" or pair:
        return pair
    if len(names) != 2 or not are_degrees(*positions.T):
        raise InputError(
            "metric='haversine' needs graph features named longitude and latitude, or just two "
            "that are those in degrees and in that order."
        )
    return 0, 1
