"""The simulated problems that the speed benchmarks share."""

import numpy as np

from bscc_models import Graph
from bscc_models.studies.segment_methods import PLACE
from bscc_models.studies.segmentation import simulate_purchases
from bscc_models.studies.signals import simulate_image_regression
from samplers.network import NetworkProblem, network_problem
from samplers.tloho import Problem, Regression, topology

PAPER_PRIORS = ("laplace", "neg", "horseshoe", "dirichlet_laplace")


def blobs(n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    """Five unit Gaussians, each 4 from the origin along its own columns, and their labels.

    Five columns carry the clusters, or one in a hundred if that is more. The rest are noise.
    """
    rng, informative = np.random.default_rng(0), max(5, p // 100)
    labels, X = np.arange(n) % 5, rng.normal(size=(n, p))
    X[:, :informative] += 4 * (labels[:, None] == np.arange(informative) % 5)
    return X - X.mean(axis=0), labels


def image_regression(side: int, seed: int = 0) -> Problem:
    """The T-LoHo paper's simulation, with 100 rows."""
    data = simulate_image_regression(side, n_test=1, seed=seed)
    return Problem(topology(side**2, data.graph.edges), Regression.of(data.X, data.y))


def purchases(n: int, family: str = "logistic") -> NetworkProblem:
    """The slides' D3 on ten neighbours. The other families get a response of its predictor."""
    data, rng = simulate_purchases("D3", n, seed=0), np.random.default_rng(0)
    design = np.column_stack([np.ones(n), data.X["x3"]])
    eta = np.sum(design * data.coef, axis=1)
    y = {"logistic": data.y, "gaussian": rng.normal(eta), "poisson": rng.poisson(np.exp(eta / 2))}
    edges = Graph.knn(data.X[PLACE], 10).edges
    return network_problem(design, y[family], edges, family=family, ridge=0.0025, scale=2.0)
