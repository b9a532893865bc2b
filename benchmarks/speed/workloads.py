"""The simulated problems that the speed benchmarks share."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from bscc_models import Graph, clustering_problem
from bscc_models.studies.segment_methods import PLACE
from bscc_models.studies.segmentation import simulate_purchases
from bscc_models.studies.signals import simulate_image_regression
from samplers import SweepKernel, run_chains
from samplers.clustering import ClusteringProblem
from samplers.network import NetworkProblem, network_problem
from samplers.runner.chunk import Program, Schedule, advance_chain
from samplers.runner.run import on_host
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


def image_regression(side: int) -> Problem:
    """The T-LoHo paper's simulation, with 100 rows."""
    data = simulate_image_regression(side, n_test=1, seed=0)
    return Problem(topology(side**2, data.graph.edges), Regression.of(data.X, data.y))


def purchases(n: int, family: str = "logistic") -> NetworkProblem:
    """The slides' D3 on ten neighbours. The other families get a response of its predictor."""
    data, rng = simulate_purchases("D3", n, seed=0), np.random.default_rng(0)
    design = np.column_stack([np.ones(n), data.X["x3"]])
    eta = np.sum(design * data.coef, axis=1)
    y = {"logistic": data.y, "gaussian": rng.normal(eta), "poisson": rng.poisson(np.exp(eta / 2))}
    edges = Graph.knn(data.X[PLACE], 10).edges
    return network_problem(design, y[family], edges, family=family, ridge=0.0025, scale=2.0)


def neighbor_clustering(n: int, p: int, **settings: Any) -> ClusteringProblem:
    """`blobs`, on eight neighbours in the first five columns."""
    X = blobs(n, p)[0]
    return clustering_problem(X, Graph.knn(X[:, :5], 8), **settings)


def settled(kernel: SweepKernel, problem: Any, sweeps: int = 300) -> Any:
    """Return one chain's position after its warm-up."""
    lengths = {"num_chains": 1, "num_warmup": sweeps, "num_samples": 1}
    return run_chains(kernel, problem, keep=[], **lengths).positions[0]


def sweeping(kernel: SweepKernel, problem: Any, start: Any, sweeps: int) -> Callable[[], Any]:
    """Return a call that makes so many sweeps from ``start``, as one compiled chunk."""
    with jax.enable_x64(True):
        arguments = jax.device_put(on_host((np.zeros(2, np.uint32), start, problem)))

    def sweep() -> Any:
        with jax.enable_x64(True):
            chunk = advance_chain(Program(kernel, ()), *arguments, Schedule(0, 1, sweeps, False))
        return jax.block_until_ready(chunk)

    return sweep
