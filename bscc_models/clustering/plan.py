"""Everything that is settled before sampling: the metric, the graph and the number of clusters."""

from typing import NamedTuple

import numpy as np

from bscc_models.clustering.metric import Metric, filled, learn_metric
from bscc_models.clustering.mixture import explains_gaps, fit_mixture, leading_components
from bscc_models.clustering.screening import discoveries, smooth_columns, valley_test
from bscc_models.clustering.selection import Choice, choose, neighbor_counts, neighbor_graphs
from bscc_models.graphs.graph import Graph


class Plan(NamedTuple):
    """``points`` are the rows as the graph sees them: filled in, and times the metric."""

    metric: Metric
    points: np.ndarray
    choice: Choice


def make_plan(
    X: np.ndarray,
    graph: Graph | None,
    n_neighbors: int | None,
    feature_weights: np.ndarray | None,
    n_clusters: int | None,
) -> Plan:
    """Plan the clustering of centred columns, which may have NaN.

    Without a ``graph`` or ``n_neighbors``, a few neighbour graphs compete. ``feature_weights`` of
    None turns feature selection off. The number of clusters is at most that of distinct rows.
    """
    observed, values = ~np.isnan(X), filled(X)
    metric = learn_metric(values, None if observed.all() else observed)
    if feature_weights is None:
        metric = metric._replace(weights=np.ones(X.shape[1]))
    points = values * metric.weights
    distinct = len(np.unique(points, axis=0))
    if graph is None:
        counts = [n_neighbors] if n_neighbors else neighbor_counts(len(X), points)
        graphs = list(neighbor_graphs(points, counts))
        most = distinct
    else:
        graphs, most = [graph], len(X)
    choice = choose(values, graphs, feature_weights, n_clusters and min(n_clusters, most), most)

    if graph is not None and not is_complete(graph):
        metric = metric._replace(structured=metric.structured | smooth_columns(values, graph))
        clustered = bool(metric.structured.any())
    else:
        clustered = n_clusters is not None or _has_valley(points)
        clustered = clustered or (any(metric.structured) and _has_gaps(points, choice.n_clusters))
    if n_clusters is None and not clustered:
        choice = choice._replace(n_clusters=1)
    return Plan(metric, points, choice)


def is_complete(graph: Graph) -> bool:
    """Whether the graph joins every pair, and so says nothing about which rows are close."""
    return 2 * graph.n_edges == graph.n_nodes * (graph.n_nodes - 1)


def _has_valley(points: np.ndarray) -> bool:
    """Whether the rows have more than one mode along a column or a leading principal axis."""
    rng = np.random.default_rng(0)
    families = leading_components(points), points[:, np.ptp(points, axis=0) > 0]
    return any(discoveries(valley_test(axes, rng)).any() for axes in families)


def _has_gaps(points: np.ndarray, n_clusters: int) -> bool:
    """Whether the rows fall into clusters more readily than one Gaussian cloud's would."""
    Z = leading_components(points)
    return not explains_gaps(fit_mixture(Z, np.ones((len(Z), 1)), steps=1), Z, n_clusters)
