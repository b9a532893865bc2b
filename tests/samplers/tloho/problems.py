"""Tiny T-LoHo problems of one shape, so that the tests share their compiled kernels."""

from functools import cache

import numpy as np
from scipy.linalg import null_space

from bscc_models.models.tloho import tloho
from samplers.scales import scale_prior
from samplers.tloho import (
    BinomialCounts,
    GaussianMeans,
    PoissonCounts,
    Prior,
    Problem,
    Regression,
    TLoHoKernel,
    topology,
)
from tests.samplers.tloho import enumeration

X = np.random.default_rng(3).normal(size=(8, 6)) + np.random.default_rng(4).normal(size=(8, 1))
RESPONSE = 5 + X @ [1, 1, 0, 0.5, -1, -1] + np.random.default_rng(5).normal(size=8)
VALUES = np.array([2.4, 1.9, np.nan, 0.8, -0.9, 0.2])
COUNTS = np.array([9, 4, np.nan, 0, 1, 5])
EXPOSURE = np.array([10.0, 6, 5, 7, 9, 8])
OFFSET = -0.4
FAMILIES = ("regression", "gaussian", "poisson", "binomial")
KERNEL = TLoHoKernel(tloho, capacity=6)  # what the estimators use on six nodes


def prior(shrinkage="horseshoe"):
    """A small c, so that K reaches p."""
    return Prior(1.5, 0.2, scale_prior(shrinkage), noise_shape=1.0, noise_rate=0.5)


def problem(family, graph, shrinkage="horseshoe"):
    data = {
        "regression": Regression.of(X, RESPONSE, intercept=True),
        "gaussian": GaussianMeans.of(VALUES, EXPOSURE / 8, OFFSET),
        "poisson": PoissonCounts.of(COUNTS, EXPOSURE, OFFSET),
        "binomial": BinomialCounts.of(COUNTS, EXPOSURE, OFFSET),
    }[family]
    return Problem(topology(6, *enumeration.GRAPHS[graph]), data, prior(shrinkage))


@cache
def exact_posterior(family, graph, shrinkage="horseshoe", n_points=2**13):
    settings = prior(shrinkage), n_points
    if family == "regression":
        contrasts = null_space(np.ones((1, len(X)))).T
        evidence = enumeration.gaussian_evidence(contrasts @ X, contrasts @ RESPONSE, *settings)
    elif family == "gaussian":
        rows = np.diag(np.sqrt(EXPOSURE / 8))[~np.isnan(VALUES)]
        evidence = enumeration.gaussian_evidence(
            rows, rows @ np.nan_to_num(VALUES - OFFSET), *settings
        )
    else:
        evidence = enumeration.count_evidence(family, COUNTS, EXPOSURE, OFFSET, *settings)
    return enumeration.posterior(graph, prior().c, *evidence)
