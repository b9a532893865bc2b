"""Batched random draws that stay right at extreme parameters."""

from samplers.random.gamma import gamma, log_gamma
from samplers.random.gig import gig
from samplers.random.inverse_gaussian import inverse_gaussian
from samplers.random.polya_gamma import polya_gamma

__all__ = ["gamma", "gig", "inverse_gaussian", "log_gamma", "polya_gamma"]
