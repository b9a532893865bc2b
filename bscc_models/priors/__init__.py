"""Priors on a graph, to call inside a NumPyro model of your own.

``samplers.GibbsWithinNUTS`` finds them there and gives them their own moves.
"""

from bscc_models.priors.differences import fused
from bscc_models.priors.partitions import regions

__all__ = ["fused", "regions"]
