"""A table as a fit reads it: which columns place a row, and which get coefficients."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bscc_models.errors import InputError
from bscc_models.estimators.encoding import Encoding, column_names
from bscc_models.graphs.convert import as_graph
from bscc_models.graphs.graph import Graph
from bscc_models.graphs.places import Places
from bscc_models.segments.fusion import SegmentSettings, SegmentSolver
from bscc_models.validation import check_memory

MOST_LEVELS = 50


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
    """

    covariates: np.ndarray
    y: np.ndarray
    positions: np.ndarray
    indicators: np.ndarray
    graph: Graph | None
    n_neighbors: int

    def solver(
        self, rows: np.ndarray, settings: SegmentSettings
    ) -> tuple[SegmentSolver, Places | None]:
        """Set up the problem of these rows alone. A given graph keeps the others as empty nodes."""
        if self.graph is not None:
            places, nodes, graph = None, rows, self.graph
        else:
            places, nodes = Places.of(self.positions[rows], self.indicators)
            graph = places.graph(self.n_neighbors, bool(self.indicators.all()))
        return SegmentSolver(self.covariates[rows], self.y[rows], nodes, graph, settings), places


def choose_columns(
    frame: pd.DataFrame, graph_features: Any, covariates: Any, has_graph: bool
) -> tuple[Encoding, Encoding]:
    """Return the encodings of the graph features and of the covariates."""
    placed = [] if graph_features is None else column_names(graph_features, frame, "graph_features")
    others = [name for name in frame.columns if name not in placed]
    names = others if covariates is None else column_names(covariates, frame, "covariates")
    if graph_features is None and not has_graph:
        placed = list(frame.columns)
    if not placed and not has_graph:
        raise InputError("graph_features is empty. Name a column, or give a graph.")
    terms = Encoding.of(frame, names, baseline=True)
    for name, levels in terms.levels.items():
        if len(levels) >= MOST_LEVELS:
            raise InputError(
                f"Column {name!r} has {len(levels) + 1:,} different values, too many to give "
                "each a coefficient in every segment. Leave it out of the covariates."
            )
    return Encoding.of(frame, placed, baseline=False), terms


def observe(
    frame: pd.DataFrame, y: np.ndarray, placing: Encoding, terms: Encoding, graph: Any, k: int
) -> Observations:
    """Encode the table. Its rows are joined by ``graph``, or else to their ``k`` nearest."""
    n, d = len(frame), len(terms.names) + 1
    if n != len(y):
        raise InputError(f"X has {n:,} rows and y has {len(y):,}; they must agree.")
    if graph is not None:
        defaults = frame.index.equals(pd.RangeIndex(n))
        graph = as_graph(graph, n, None if defaults else list(frame.index.to_flat_index()))
    n_edges = n * min(k, n) if graph is None else graph.n_edges
    what = f"A graph of {n_edges:,} edges with {d} coefficients a row"
    check_memory(n_edges * (120 * d + 800), what, "Use fewer neighbours or covariates.")
    positions = placing.transform(frame)
    return Observations(terms.transform(frame), y, positions, placing.indicators, graph, k)
