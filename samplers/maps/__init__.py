"""T-LoHo's regions among covariates, a smooth background, correlated noise and outliers.

A node's *level* is its *mean* (covariates, background and region) plus its *noise*. A measurement
is the level itself, and a count has the level as its log rate or log odds.
"""

from samplers.maps.families import Binomial, Measurements, Poisson
from samplers.maps.kernel import MapKernel
from samplers.maps.state import Design, MapProblem, NoisePrior

__all__ = [
    "Binomial",
    "Design",
    "MapKernel",
    "MapProblem",
    "Measurements",
    "NoisePrior",
    "Poisson",
]
