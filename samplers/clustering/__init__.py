"""The Gibbs kernel of Bayesian sparse convex clustering."""

from samplers.clustering.kernel import ConvexClusteringGibbs
from samplers.clustering.state import ClusteringProblem, Factors, Position

__all__ = ["ClusteringProblem", "ConvexClusteringGibbs", "Factors", "Position"]
