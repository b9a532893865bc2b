"""Samplers of GLMs whose coefficients are fused along a graph, or shared within its segments."""

from samplers.network.forest.kernel import SegmentForest
from samplers.network.forest.problem import SegmentProblem, segment_problem
from samplers.network.kernel import NetworkGibbs
from samplers.network.problem import NetworkProblem, network_problem

__all__ = [
    "NetworkGibbs",
    "NetworkProblem",
    "SegmentForest",
    "SegmentProblem",
    "network_problem",
    "segment_problem",
]
