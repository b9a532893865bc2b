"""From a table, a graph and priors to the problem that the clustering model and kernel take."""

from typing import Any

import jax
import numpy as np

from bscc_models._arrays import evenly_spaced
from bscc_models.clustering.filling import filled
from bscc_models.clustering.models.pilot import NOISE_FREEDOM, NOISE_SHARE, Pilot, fit_pilot
from bscc_models.errors import InputError
from bscc_models.graphs.convert import as_graph
from bscc_models.graphs.graph import Graph
from bscc_models.validation import check_choice, check_memory, check_table, check_vector
from samplers.clustering import ClusteringProblem, Factors
from samplers.gaussian.layout import lay_out
from samplers.padding import pad
from samplers.scales import PRIORS, DirichletLaplace, ScalePrior
from samplers.scales.elementwise import log_densities

FORMULATIONS = ("calibrated", "paper")
_CENTRING_SAMPLE = 128


def clustering_problem(
    X: Any,
    graph: Any = "complete",
    *,
    prior: str | ScalePrior = "horseshoe",
    feature_prior: str | ScalePrior | None = "horseshoe",
    formulation: str = "calibrated",
    feature_weights: Any = None,
    pilot: Pilot | None = None,
    pad_to: int = 0,
) -> ClusteringProblem:
    """Build the argument of ``models.convex_clustering`` and ``ConvexClusteringGibbs``.

    Parameters
    ----------
    X : array of shape (n, p)
        Its columns are centred here. NaN marks a missing cell.
    graph : Graph or "complete"
        Its weights are the paper's w.
    prior, feature_prior : str or ScalePrior
        On the edges and the columns. A name has its global scale set from the pilot; an object,
        such as ``Laplace(rate=2.0)``, is used as it is.
    formulation : {"calibrated", "paper"}
    feature_weights : array of shape (p,), optional
        The paper's u.
    pilot : Pilot, optional
        An earlier fit of the same table and graph.
    pad_to : int
        Add idle loops up to this many edges, so that different graphs share compiled code.
    """
    values = check_table(X, allow_missing=True, min_rows=2).values
    n, p = values.shape
    check_priors(prior, feature_prior, formulation)
    graph = given_graph(graph, n)
    column_weights = checked_feature_weights(feature_weights, p)
    observed = ~np.isnan(values)
    values = filled(values - np.nanmean(values, axis=0))
    if pilot is None:
        pilot = fit_pilot(values, graph, None if feature_prior is None else column_weights)

    def factors(law: Any, q: np.ndarray, weight: np.ndarray, strength: np.ndarray) -> Factors:
        q = q if formulation == "calibrated" else np.ones_like(q)
        if isinstance(law, str):
            name, law = law, PRIORS[law]()
            if name != "horseshoe":  # the pilot's own prior needs no moving
                weight = weight * _global_scale(law, strength / weight**2, q)
        return Factors(law, q, weight, strength / weight**2)  # type: ignore[arg-type]

    edges = factors(prior, pilot.edge_exponent, graph.weights, pilot.edge_strength)
    features = None
    if feature_prior is not None:
        features = factors(
            feature_prior, pilot.feature_exponent, column_weights, pilot.feature_strength
        )
    if formulation == "paper":
        _check_proper(edges, features, graph, p)

    n_edges = max(pad_to, graph.n_edges)
    data: dict[str, Any] = {  # NumPy, so that they stay float64 whatever JAX's setting
        "X": values,
        "observed": None if observed.all() else observed,
        "noise_freedom": np.float64(NOISE_FREEDOM),
        "noise_squares": NOISE_SHARE * np.mean(values**2),
    }
    layout, edges = lay_out(pad(graph.edges, n_edges), n), edges.padded(graph.n_edges, n_edges)
    return ClusteringProblem(layout=layout, edges=edges, features=features, **data)


def check_priors(prior: Any, feature_prior: Any, formulation: Any) -> None:
    """Refuse an unknown prior or formulation, and hyperparameters that are not positive."""
    check_choice("formulation", formulation, FORMULATIONS)
    for argument, law, names in (
        ("prior", prior, [*PRIORS]),
        ("feature_prior", feature_prior, [*PRIORS, None]),
    ):
        if not isinstance(law, ScalePrior):
            check_choice(argument, law, names)
        elif not all(np.all(np.isfinite(a) & (np.asarray(a) > 0)) for a in jax.tree.leaves(law)):
            raise InputError(f"{argument}={law!r} needs positive, finite hyperparameters.")


def given_graph(graph: Any, n: int, ids: Any = None) -> Graph:
    """Return the user's graph, or the complete one if it fits in memory."""
    if isinstance(graph, str) and graph == "complete":
        check_memory(
            400.0 * n * (n - 1) / 2,
            f"A complete graph on {n:,} rows",
            "Leave graph=None for a neighbour graph.",
        )
        return Graph.complete(n)
    graph = as_graph(graph, n, ids)
    if not graph.n_edges:
        raise InputError("The graph has no edges, so no rows can fuse. Leave graph=None.")
    return graph


def is_complete(graph: Graph) -> bool:
    """Whether the graph joins every pair, and so says nothing about which rows are close."""
    return 2 * graph.n_edges == graph.n_nodes * (graph.n_nodes - 1)


def checked_feature_weights(weights: Any, p: int) -> np.ndarray:
    """Return one positive weight per column; all 1 if not given."""
    if weights is None:
        return np.ones(p)
    values = check_vector(weights, name="feature_weights", length=p).values
    if (values <= 0).any():
        raise InputError(f"feature_weights[{np.argmax(values <= 0)}] must be positive.")
    return values


def _global_scale(prior: ScalePrior, precision: np.ndarray, q: np.ndarray) -> float:
    """The multiplier of the weights under which the pilot's precisions are most probable."""
    sample = np.argsort(precision)[evenly_spaced(len(q), _CENTRING_SAMPLE)]
    log_w = np.log(precision[sample])
    shifts = np.median(log_w) + np.linspace(-20, 20, 401)
    fits = log_densities(prior, log_w - shifts[:, None], q[sample]).sum(axis=1)
    return float(np.exp(shifts[fits.argmax()] / 2))


def _check_proper(edges: Factors, features: Factors | None, graph: Graph, p: int) -> None:
    """Refuse Dirichlet–Laplace poles, of order 1 - α each, that outweigh the dimensions."""

    def poles(factors: Factors | None) -> float:
        if factors is None or not isinstance(factors.prior, DirichletLaplace):
            return 0.0
        return max(1 - float(factors.prior.concentration), 0) * len(factors.exponent)

    fused = (graph.n_nodes - graph.components().max() - 1) * p
    if poles(edges) >= fused or poles(edges) + poles(features) >= graph.n_nodes * p:
        raise InputError(
            f"The paper's Dirichlet–Laplace posterior is improper here: {graph.n_edges:,} edges "
            f"have poles of total order {poles(edges):,.0f} where the centres have {fused:,} "
            "dimensions to fuse. Use formulation='calibrated', a sparser graph, or "
            f"DirichletLaplace(concentration=α) with α > {max(1 - fused / graph.n_edges, 0):.3f}."
        )
