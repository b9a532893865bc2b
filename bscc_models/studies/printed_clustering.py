"""Shimamura and Kawano's four printed models, and the ways to read clusters off their draws.

The paper counts equal rows and zero columns in an estimate that stands for the posterior's mode,
and does not say how an average of draws comes to have any.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, Self

import numpy as np
from scipy.special import logsumexp
from sklearn.base import BaseEstimator

from bscc_models.clustering.models.path import BayesianPath, sampled_path
from bscc_models.clustering.models.problem import clustering_problem, given_graph
from bscc_models.errors import InputError
from bscc_models.graphs.graph import Graph
from bscc_models.validation import check_choice, check_integer, check_number, check_table
from samplers.clustering import ClusteringProblem
from samplers.clustering.state import LARGEST_PRECISION
from samplers.scales import NEG, Laplace, ScalePrior, scale_prior
from samplers.scales.elementwise import log_densities

_COLUMN_SCALE = 0.05  # the paper's γ₂: small, so that a column of centres can vanish
_MOST_STEPS, _SETTLED = 100, 1e-3
_LOG_SQUARES, _LOG_PRECISIONS = np.linspace(-30, 15, 150), np.linspace(-30, 40, 400)


class PrintedClustering(BaseEstimator):
    """One printed model, for a batch's ``path``. It fits none of the bags of the real estimator.

    Parameters
    ----------
    prior : str or ScalePrior
        On the edges. As in the paper, the columns have Laplace's if the edges do, and else NEG.
    selection : float
        The columns' hyperparameter, in units that suit any number of rows: Laplace's rate over √n,
        or NEG's shape over n.
    n_neighbors : int, optional
        Of the graph. None is the paper's complete graph.
    estimate : {"mode", "mean", "weighted"}
        The posterior mean, the paper's weighted one, or the mode that is reached from the mean.
    n_cuts : int
        More than one adds steps to the path, which join rows across wider gaps: evenly spaced
        shares, below 1, of the centres' root mean square norm.
    """

    def __init__(
        self,
        prior: Any = "laplace",
        selection: float = 1.0,
        n_neighbors: int | None = None,
        estimate: str = "mode",
        n_cuts: int = 1,
        random_state: int = 0,
    ) -> None:
        self.prior = prior
        self.selection = selection
        self.n_neighbors = n_neighbors
        self.estimate = estimate
        self.n_cuts = n_cuts
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Set the problem up, on centred columns whose mean square is 1."""
        check_choice("estimate", self.estimate, ("mode", "mean", "weighted"))
        check_integer("n_cuts", self.n_cuts)
        strength = check_number("selection", self.selection, low=0, strict=True)
        values = check_table(X, min_rows=2).values
        n, centred, prior = len(values), values - values.mean(axis=0), scale_prior(self.prior)
        self.data_ = centred / centred.std()
        if self.n_neighbors is None:
            self.graph_, room = given_graph("complete", n), 0
        else:
            self.graph_, room = Graph.knn(centred, self.n_neighbors), n * self.n_neighbors
        is_lasso = isinstance(prior, Laplace)
        self.problem_ = clustering_problem(
            self.data_,
            self.graph_,
            prior=prior,
            feature_prior=Laplace(strength * n**0.5)
            if is_lasso
            else NEG(strength * n, _COLUMN_SCALE),
            formulation="paper",
            pad_to=room,
        )
        return self

    def cluster_path(
        self,
        values: Sequence[float] | None = None,
        parameter: str | None = None,
        method: str = "gibbs",
        num_warmup: int = 100,
        num_samples: int = 300,
        tolerance: float = 0.1,
    ) -> BayesianPath:
        """Follow a field of the edges' prior, as `BayesianConvexClustering.cluster_path` does."""
        check_choice("method", method, ("gibbs",))
        if values is None or parameter in (None, "fusion"):
            raise InputError("This path needs 'values', and a field of the prior as 'parameter'.")
        graph, problem, steps = self.graph_, self.problem_, []
        lengths = {"num_warmup": num_warmup, "num_samples": num_samples, "seed": self.random_state}
        average = "weighted" if self.estimate == "weighted" else "mean"
        averages = sampled_path(
            problem, graph, str(parameter), values, average, padded=False, **lengths
        )
        fused = tolerance * np.sqrt(np.median(graph.squared_gaps(self.data_)))
        for value, centers in zip(values, averages, strict=True):
            if self.estimate == "mode":
                prior = replace(problem.edges.prior, **{str(parameter): float(value)})  # type: ignore[type-var]
                here = problem._replace(edges=problem.edges._replace(prior=prior))
                centers = joint_mode(here, graph, centers)
            norm = np.linalg.norm(centers) / np.sqrt(len(centers))
            cuts = np.maximum(norm * np.arange(self.n_cuts) / self.n_cuts, fused)
            joined = np.unique(graph.squared_gaps(centers) <= cuts[:, None] ** 2, axis=0)
            steps += [(value, centers, graph.components(each)) for each in joined]
        grid, centers, labels = map(np.array, zip(*steps, strict=True))
        return BayesianPath(grid, centers, labels, labels.max(axis=1) + 1, str(parameter))


def joint_mode(problem: ClusteringProblem, graph: Graph, centers: np.ndarray) -> np.ndarray:
    """Climb from ``centers`` to a mode of the centres and σ², with the precisions integrated out.

    These are EM steps for a printed model with unit weights. Unlike a mean, the mode has rows that
    fuse and columns that vanish.
    """
    assert problem.features is not None
    X, (first, second) = np.asarray(problem.X), graph.edges.T
    n, p = X.shape
    freedom = problem.noise_freedom + graph.n_edges + p
    sigma2 = (problem.noise_squares + np.vdot(X, X - centers)) / freedom  # about its mean
    for _ in range(_MOST_STEPS):
        w = _expected_precision(problem.edges.prior, graph.squared_gaps(centers) / sigma2)
        v = _expected_precision(problem.features.prior, (centers**2).sum(axis=0) / sigma2)
        links = np.zeros((n, n))
        links[first, second] = links[second, first] = w
        spectrum, vectors = np.linalg.eigh(np.diag(links.sum(axis=1)) - links)
        last, centers = centers, vectors @ (vectors.T @ X / (spectrum[:, None] + 1 + v))
        sigma2 = (problem.noise_squares + np.vdot(X, X - centers)) / (freedom + X.size + 2)
        if np.abs(centers - last).max() < _SETTLED:
            break
    return centers


def _expected_precision(prior: ScalePrior, squares: np.ndarray) -> np.ndarray:
    logs = np.interp(np.log(squares + 1e-300), _LOG_SQUARES, _log_expectations(prior))
    return np.minimum(np.exp(logs), LARGEST_PRECISION)


@lru_cache(maxsize=256)
def _log_expectations(prior: ScalePrior) -> np.ndarray:
    """Tabulate log E[w | s] for a factor of one dimension, by quadrature."""
    log_w = _LOG_PRECISIONS
    terms = (
        log_densities(prior, log_w, np.ones_like(log_w))
        + (log_w - np.exp(log_w + _LOG_SQUARES[:, None])) / 2
    )
    return logsumexp(terms + log_w, axis=1) - logsumexp(terms, axis=1)
