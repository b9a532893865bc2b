"""The paper's model on each bag: how firmly each edge fuses its two rows."""

from typing import Any, NamedTuple

import numpy as np

from bscc_models.clustering.bags import Bag
from bscc_models.clustering.evidence import NO_SHRINKAGE, fit_pilot
from bscc_models.clustering.mode import EM_STEPS, find_mode
from bscc_models.clustering.problem import clustering_problem
from bscc_models.clustering.sampling import scale_sites
from bscc_models.clustering.spectrum import Local
from samplers.clustering import ClusteringProblem, ConvexClusteringGibbs, Factors
from samplers.clustering.state import padded_shape
from samplers.runner import run_batch
from samplers.scales import Horseshoe

_AXES = 10
_CHAIN = {"num_chains": 1, "num_warmup": 12, "num_samples": 12}


class Fusion(NamedTuple):
    """The affinity of each edge of a bag's graph, and the centres of its rows."""

    affinity: np.ndarray
    centers: np.ndarray


def fuse_bags(bags: list[Bag], prior: Any, seed: int | None) -> list[Fusion]:
    """Fit the model to each bag's leading axes: by a short chain, or at its mode without a seed.

    The chains start from the bags' pilots, and are padded to one shape, so they are one batch.
    """
    tables = [bag.unrounded[:, :_AXES] - bag.unrounded[:, :_AXES].mean(axis=0) for bag in bags]
    pilots = [fit_pilot(X, bag.graph, None, Local) for X, bag in zip(tables, bags, strict=True)]
    fits = list(zip(tables, [bag.graph for bag in bags], pilots, strict=True))
    if seed is None and prior == "horseshoe":
        return [
            Fusion(affinity(w), Local(X, graph, w).centers(np.full(1, NO_SHRINKAGE)))
            for X, graph, (w, *_) in fits
        ]
    if seed is None:
        modes = (find_mode(_problem(*fit, prior, 0), fit[1], EM_STEPS, Local) for fit in fits)
        return [Fusion(affinity(mode.edge_strength), mode.centers) for mode in modes]

    width = max(X.shape[1] for X in tables)
    # The whole table's shape, if it has few columns, so that its program serves the bags too.
    shape = padded_shape(len(bags[0].points), width, max(bag.graph.n_edges for bag in bags))
    problems = [_with_idle_prior(_problem(*fit, prior, width)).padded(shape) for fit in fits]
    seeds = np.random.SeedSequence(seed).generate_state(len(bags)).tolist()
    kept: dict[str, Any] = {"keep": scale_sites(problems[0]), "average": ["centers"], **_CHAIN}
    runs = run_batch(ConvexClusteringGibbs(), problems, seeds=seeds, **kept)
    fusions = []
    for bag, problem, run in zip(bags, problems, runs, strict=True):
        strengths = run.draws["edge_precision"][0] * np.asarray(problem.edges.weight) ** 2
        drawn = [affinity(draw[: bag.graph.n_edges]) for draw in strengths]
        centers = run.means["centers"][0, : len(bag.rows), :width]
        fusions.append(Fusion(np.mean(drawn, axis=0), centers))
    return fusions


def share_fusion(bags: list[Bag], strengths: np.ndarray) -> list[Fusion]:
    """Deal the whole table's draws (draw, n_edges) out to bags that have its graph."""
    dealt = [strengths[at % len(strengths) :: len(bags)][:12] for at in range(len(bags))]
    return [
        Fusion(np.mean([affinity(draw) for draw in draws], axis=0), bag.unrounded)
        for bag, draws in zip(bags, dealt, strict=True)
    ]


def affinity(strength: np.ndarray) -> np.ndarray:
    """Map precisions to (0, 1): w / (1 + w) is how far an edge pulls a lone row to its neighbour.

    The 1 is kept within 1 to 30 times the median. Outside that range, either nearly all edges
    would saturate, or none would and the few between near-copies would decide the cut.
    """
    median = float(np.median(strength))
    return np.maximum(strength / (strength + min(max(1.0, median), 30 * median)), 1e-12)


def _problem(X: np.ndarray, graph: Any, pilot: Any, prior: Any, width: int) -> ClusteringProblem:
    """Columns of zeros change nothing but the exponents, which grow with the columns."""
    padded = np.pad(X, ((0, 0), (0, max(width - X.shape[1], 0))))
    pilot = pilot._replace(edge_exponent=pilot.edge_exponent * padded.shape[1] / X.shape[1])
    return clustering_problem(padded, graph, prior=prior, feature_prior=None, pilot=pilot)


def _with_idle_prior(problem: ClusteringProblem) -> ClusteringProblem:
    """Give the columns the default prior with a weight of 0, which shrinks nothing."""
    zeros: Any = np.zeros(problem.X.shape[1])
    return problem._replace(features=Factors(Horseshoe(), zeros, zeros, zeros + 1))
