"""T-LoHo (Lee, Luo and Sang, 2021): the reversible-jump kernel and its likelihoods."""

from samplers.forest.topology import topology
from samplers.tloho.counts import BinomialCounts, PoissonCounts
from samplers.tloho.denoising import GaussianMeans
from samplers.tloho.kernel import ArrayTLoHoKernel, TLoHoKernel
from samplers.tloho.regression import Regression
from samplers.tloho.state import Moves, Prior, Problem

__all__ = [
    "ArrayTLoHoKernel",
    "BinomialCounts",
    "GaussianMeans",
    "Moves",
    "PoissonCounts",
    "Prior",
    "Problem",
    "Regression",
    "TLoHoKernel",
    "topology",
]
