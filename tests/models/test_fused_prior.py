"""Draws from the fused priors, against importance sampling with the values integrated out."""

import jax
import numpy as np
import pytest
from numpyro.infer import Predictive
from scipy.special import softmax

from bscc_models import Graph, models
from samplers import Laplace
from tests.checks import assert_agree

pytestmark = pytest.mark.usefixtures("x64")
GRAPH = Graph.from_edges([(0, 1), (0, 2), (1, 2)], weights=[1.3, 0.6, 1.0])
KEY, DRAWS, POINTS = jax.random.key(0), 600, 200_000
INCIDENCE = GRAPH.weights[:, None] * GRAPH.incidence().toarray()
SHARES = np.diag(INCIDENCE @ np.linalg.pinv(INCIDENCE))


def laplace_precisions(rng, q):
    return 1 / rng.gamma((q + 1) / 2, 2.0, (POINTS, len(q)))


def precision_matrices(w, own):
    return np.einsum("ei,de,ej->dij", INCIDENCE, w, INCIDENCE) + own[..., None, None] * np.eye(3)


def assert_weighted(draws, points, log_weights):
    weights = softmax(log_weights)
    mean = weights @ points
    error = np.sqrt(weights**2 @ (points - mean) ** 2)
    assert_agree(np.asarray(draws)[None], mean, error)
    assert (abs(points.mean(axis=0) - mean) > 5 * points.std(axis=0) / DRAWS**0.5).any()  # a tilt


@pytest.mark.slow
def test_the_network_simulates_from_its_prior():
    simulate = Predictive(models.network_glm, num_samples=DRAWS)
    found = simulate(KEY, np.ones((3, 2)), GRAPH, prior=Laplace(1.0), ridge=0.5)
    rng = np.random.default_rng(0)
    w, tau = laplace_precisions(rng, 2 * SHARES), np.abs(rng.standard_cauchy((POINTS, 1)))
    precision = precision_matrices(w / tau**2, np.array(0.5))
    gap = np.einsum("i,dij,j->d", [1, -1, 0], np.linalg.inv(precision), [1, -1, 0])
    squares = np.mean((found["coef"][:, 0] - found["coef"][:, 1]) ** 2, axis=1)
    assert_weighted(
        np.c_[np.log(found["edge_precision"]), np.log(found["tau"]), squares],
        np.c_[np.log(w), np.log(tau), gap],
        np.log(w / tau**2) @ SHARES - np.linalg.slogdet(precision)[1],
    )
    assert set(np.unique(found["y"])) == {0, 1}


@pytest.mark.slow
def test_the_clustering_simulates_from_its_prior():
    options = {"prior": Laplace(1.0), "feature_prior": Laplace(1.0), "n_features": 1}
    found = Predictive(models.convex_clustering, num_samples=DRAWS)(KEY, GRAPH, **options)
    rng = np.random.default_rng(0)
    w, v = laplace_precisions(rng, SHARES), laplace_precisions(rng, np.ones(1))
    precision = precision_matrices(w, v[:, 0])
    squares = found["X"][:, 0, 0] ** 2 / found["sigma2"]
    assert_weighted(
        np.c_[np.log(found["edge_precision"]), np.log(found["feature_precision"]), squares],
        np.c_[np.log(w), np.log(v), 1 + np.linalg.inv(precision)[:, 0, 0]],
        (np.log(w) @ SHARES + np.log(v[:, 0]) - np.linalg.slogdet(precision)[1]) / 2,
    )


@pytest.mark.parametrize(
    ("graph", "options", "given", "message"),
    [
        (GRAPH, {"feature_prior": None}, None, "proper only with.*normalized_convex"),
        (GRAPH, {"edge_exponent": 1, "feature_exponent": 1}, None, "proper only with"),
        (Graph.chain(400), {}, None, "too large.*normalized_convex"),
        (GRAPH, {}, {"edge_precision": np.ones((2, 3))}, "draws of centers too"),
    ],
)
def test_what_cannot_be_simulated_says_what_can(graph, options, given, message):
    simulate = Predictive(models.convex_clustering, given, num_samples=2)
    with pytest.raises(NotImplementedError, match=message):
        jax.eval_shape(lambda: simulate(KEY, graph, n_features=2, **options))
