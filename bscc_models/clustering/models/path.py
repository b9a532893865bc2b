"""The cluster path: how the centres fuse as a hyperparameter of the edges' prior moves."""

from collections.abc import Iterator, Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bscc_models.clustering.models.centers import weighted_posterior_mean
from bscc_models.graphs.graph import Graph
from bscc_models.graphs.harmonics import factorised
from bscc_models.validation import check_choice
from samplers.clustering import ClusteringProblem, ConvexClusteringGibbs
from samplers.runner import run_chains


class BayesianPath(NamedTuple):
    """Centres and fused groups along a grid.

    Attributes
    ----------
    values : (m,)
    centers : (m, n, p)
    labels : (m, n)
    n_clusters : (m,)
    parameter : str
        What ``values`` are values of.
    """

    values: np.ndarray
    centers: np.ndarray
    labels: np.ndarray
    n_clusters: np.ndarray
    parameter: str


def sampled_path(
    problem: ClusteringProblem,
    graph: Graph,
    parameter: str,
    values: Sequence[float],
    estimate: str,
    padded: bool = True,
    **chain_settings: Any,
) -> Iterator[np.ndarray]:
    """Yield the centres at each value, from one chain that goes on from the value before.

    A ``padded`` problem shares compiled code with others, and its sweeps cost more.
    """
    edges, (n, p) = problem.edges, problem.X.shape
    names = [field.name for field in fields(edges.prior)]  # type: ignore[arg-type]
    check_choice("parameter", parameter, ["fusion", *names])
    kept: dict[str, Any] = {"average": ["centers"], "keep": []} if estimate == "mean" else {}
    starts = None
    for value in values:
        if parameter == "fusion":
            moved = edges._replace(weight=edges.weight * value)
        else:
            moved = edges._replace(prior=replace(edges.prior, **{parameter: float(value)}))  # type: ignore[type-var]
        here = problem._replace(edges=moved)
        sampled = here.padded() if padded else here
        chains = run_chains(
            ConvexClusteringGibbs(), sampled, num_chains=1, starts=starts, **kept, **chain_settings
        )
        starts = chains.positions
        if estimate == "mean":
            yield chains.means["centers"][0, :n, :p]
        else:
            draws = {name: each[0] for name, each in chains.draws.items()}
            draws["centers"] = draws["centers"][:, :n, :p]
            for name, count in (("edge_precision", graph.n_edges), ("feature_precision", p)):
                if name in draws:
                    draws[name] = draws[name][:, :count]
            yield weighted_posterior_mean(here, graph, draws)


def reweighted_path(
    X: np.ndarray, graph: Graph, strength: np.ndarray, values: Sequence[float]
) -> Iterator[np.ndarray]:
    """Yield the centres as every edge's precision is multiplied by value², with no sampling.

    As under a heavy-tailed prior, an edge that has closed to half its length pulls twice as hard.
    """
    lengths = np.sqrt(graph.squared_gaps(X))
    floor, centers = 1e-4 * lengths.mean() + 1e-300, X
    for value in values:
        for _ in range(2):
            closing = (lengths + floor) / (np.sqrt(graph.squared_gaps(centers)) + floor)
            laplacian = graph.laplacian(np.minimum(value**2 * strength * closing, 1e9))
            system = (laplacian + sparse.eye_array(len(X))).tocsc()
            centers = factorised(system).solve(X)
        yield centers


def fused_labels(X: np.ndarray, graph: Graph, centers: np.ndarray, tolerance: float) -> np.ndarray:
    """Join rows along the edges that have closed to ``tolerance`` × the median length in X."""
    limit = tolerance**2 * np.median(graph.squared_gaps(X))
    return graph.components(graph.squared_gaps(centers) <= limit)
