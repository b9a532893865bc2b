"""The kernel of the sparse mixture: a partition of rows, and a scale for each column."""

from samplers.mixture.blocks import Categories, Numbers
from samplers.mixture.kernel import SparseMixtureGibbs
from samplers.mixture.problem import MixtureProblem

__all__ = ["Categories", "MixtureProblem", "Numbers", "SparseMixtureGibbs"]
