"""The fused prior on a chain, whose jumps must be able to move."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

from bscc_models import Graph, priors
from samplers import GibbsWithinNUTS
from samplers.runner import run_chains
from tests.checks import assert_agree

# A path with a fork, and one heavier edge. The second value may be on either side of the jump.
GRAPH = Graph.from_edges([(0, 1), (1, 2), (2, 3), (3, 4), (3, 5), (5, 6)], 7, [1, 1, 1, 1, 1, 2.0])
Y, NOISE, TAU, SPREAD = np.array([0.0, 1.2, 2.0, 2.2, 1.9, 2.4, 2.0]), 0.4, 0.05, 1.0


def model(y):
    level = priors.fused("level", GRAPH, tau=TAU, spread=SPREAD)
    numpyro.sample("y", dist.Normal(level, NOISE), obs=y)


def weighed_prior_draws(size=300_000):
    """Draw each edge's horseshoe scale; given those, the values are normal in closed form."""
    scales = TAU * np.random.default_rng(0).standard_cauchy((size, 6)) / GRAPH.weights
    paths = np.linalg.pinv(GRAPH.incidence().toarray()) * scales[:, None]
    covariance = paths @ paths.mT + SPREAD**2 + NOISE**2 * np.eye(7)
    pull = np.linalg.solve(covariance, Y)
    weights = np.exp(-(pull @ Y + np.linalg.slogdet(covariance)[1]) / 2)
    weights /= weights.sum()
    values = np.hstack([Y - NOISE**2 * pull, abs(scales * GRAPH.weights) > 0.5])
    mean = weights @ values
    return mean, np.sqrt(weights**2 @ (values - mean) ** 2)


@pytest.mark.slow
def test_the_place_of_a_jump_follows_its_posterior_and_changes_often(x64):
    draws = run_chains(GibbsWithinNUTS(model), Y, num_chains=2, num_samples=5000, seed=0).draws
    is_open = TAU / np.sqrt(draws["level_precision"]) > 0.5
    assert_agree(np.dstack([draws["level"], is_open]), *weighed_prior_draws())
    widest = abs(np.diff(draws["level"][..., :3])).argmax(axis=-1)
    assert np.mean(np.diff(widest) != 0) > 0.2
