"""Batched random draws that stay right at extreme parameters."""

from samplers.random.gamma import gamma, log_gamma, tapered_gamma
from samplers.random.gig import gig
from samplers.random.inverse_gaussian import inverse_gaussian
from samplers.random.normal import normal
from samplers.random.polya_gamma import polya_gamma
from samplers.random.streams import light_key

__all__ = [
    "gamma",
    "gig",
    "inverse_gaussian",
    "light_key",
    "log_gamma",
    "normal",
    "polya_gamma",
    "tapered_gamma",
]
