"""The paper's model on each bag: how firmly each edge fuses its two rows."""

from typing import Any, NamedTuple

import numpy as np

from bscc_models.clustering.consensus.bags import Bag
from bscc_models.clustering.models.mode import EM_STEPS, find_mode
from bscc_models.clustering.models.pilot import NO_SHRINKAGE, fit_pilot
from bscc_models.clustering.models.problem import clustering_problem
from bscc_models.clustering.models.spectrum import Local

_AXES = 10


class Fusion(NamedTuple):
    """The affinity of each edge of a bag's graph, and the centres of its rows."""

    affinity: np.ndarray
    centers: np.ndarray


def fuse_bags(bags: list[Bag], prior: Any) -> list[Fusion]:
    """Fit the model to each bag's leading axes, at its mode."""
    fusions = []
    for bag in bags:
        X = bag.unrounded[:, :_AXES] - bag.unrounded[:, :_AXES].mean(axis=0)
        pilot = fit_pilot(X, bag.graph, None, Local)
        if prior == "horseshoe":  # the pilot's own
            strength = pilot.edge_strength
            centers = Local(X, bag.graph, strength).centers(np.full(1, NO_SHRINKAGE))
        else:
            problem = clustering_problem(X, bag.graph, prior=prior, feature_prior=None, pilot=pilot)
            strength, centers, _ = find_mode(problem, bag.graph, EM_STEPS, Local)
        fusions.append(Fusion(affinity(strength), centers))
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
