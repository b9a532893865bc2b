"""In JAX's default 32-bit mode all that is public works, or says at once what to set."""

from collections import Counter

import jax
import numpy as np
import pytest
from numpyro.infer import MCMC, Predictive
from scipy import stats

import samplers
from bscc_models import Graph, models
from samplers import random
from samplers.kernel import SweepKernel
from tests.checks import FALSE_ALARM, assert_agree
from tests.models.zoo import GRAPH, ZOO, X
from tests.samplers.forest.test_forests import assert_frequencies
from tests.samplers.tloho.enumeration import GRAPHS, partition_prior

KEY, N = jax.random.key(0), 4000
BY_CHAIN = {"convex_clustering", "network_glm"}
EXPORTED = [getattr(samplers, name) for name in samplers.__all__]
KERNELS = {type(entry.kernel) for entry in ZOO.values() if entry.kernel} | {
    each for each in EXPORTED if isinstance(each, type) and issubclass(each, SweepKernel)
} - {SweepKernel}


@pytest.mark.parametrize("name", ZOO)
@pytest.mark.filterwarnings("ignore:Explicitly requested dtype float64")
def test_a_model_simulates_from_its_prior_or_says_what_to_set(name):
    entry = ZOO[name]

    def simulate():
        return Predictive(entry.model, num_samples=3)(KEY, *entry.given, **entry.options)

    if name in BY_CHAIN:
        with pytest.raises(ValueError, match="enable_x64"):
            jax.eval_shape(simulate)
    else:
        assert jax.eval_shape(simulate)[entry.observed].shape == (3, *entry.data.shape)


def test_the_table_has_every_model():
    others = {"ForestPartition", "map_model", "plate_diagram", "sample_precision", "series_sites"}
    assert {entry.model.__name__ for entry in ZOO.values()} == set(models.__all__) - others


@pytest.mark.parametrize("kernel", sorted(KERNELS, key=str), ids=lambda kernel: kernel.__name__)
def test_a_kernel_says_what_to_set(kernel):
    with pytest.raises(ValueError, match=f"{kernel.__name__} needs float64.*enable_x64"):
        MCMC(kernel(models.soft_thresholded_gp), num_warmup=1, num_samples=1).run(KEY, None)


def test_a_light_key_says_what_to_set():
    with pytest.raises(ValueError, match="enable_x64"):
        random.light_key(KEY)


def test_partitions_follow_their_prior():
    edges, weights = GRAPHS["cycles"]
    law = models.ForestPartition(Graph.from_edges(edges, weights=weights), 0.3)
    draws = np.asarray(jax.jit(law.sample, static_argnums=1)(KEY, (40_000,)))
    lowest = (draws[:, :, None] == draws[:, None, :]).argmax(axis=2)
    assert_frequencies(Counter(map(tuple, lowest.tolist())), partition_prior("cycles", 0.3))


@pytest.mark.slow
def test_tloho_simulates_with_the_papers_improper_priors_held_at_0_and_1():
    simulate = Predictive(models.tloho, num_samples=N)
    draws = jax.jit(lambda: simulate(KEY, X, GRAPH, intercept=True, prior="laplace"))()
    draws = jax.tree.map(np.asarray, draws)
    noise = draws["y"] - np.take_along_axis(draws["cluster_value"], draws["labels"], 1) @ X.T
    assert_agree(np.c_[noise, noise**2 - 1][None], 0.0)


@pytest.mark.slow
def test_random_draws_follow_their_laws():
    sizes, ones = np.array([0.2, 3.0, 1e6]), np.ones((N, 1))
    laws = {
        "normal": stats.norm,
        "gamma": stats.gamma(sizes),
        "log_gamma": stats.loggamma(sizes),
        "tapered_gamma": stats.gengamma(sizes / 2, 2),
        "inverse_gaussian": stats.invgauss(sizes),
        "gig": stats.invgauss(1 / sizes, scale=sizes),  # of order -1/2
    }
    draws = jax.jit(
        lambda: {
            "normal": random.normal(KEY, (N, 3)),
            "gamma": random.gamma(KEY, ones * sizes),
            "log_gamma": random.log_gamma(KEY, ones * sizes),
            "tapered_gamma": random.tapered_gamma(KEY, ones * sizes, 0.0, 1.0),
            "inverse_gaussian": random.inverse_gaussian(KEY, ones * sizes, 1.0),
            "gig": random.gig(KEY, -0.5, ones * sizes, sizes),
            "polya_gamma": random.polya_gamma(KEY, ones * sizes),
        }
    )()
    assert draws.keys() == set(random.__all__) - {"light_key"}
    assert_agree(draws["polya_gamma"][None], np.tanh(sizes / 2) / (2 * sizes))
    for name, law in laws.items():
        fits = stats.kstest(law.cdf(np.asarray(draws[name], float)), "uniform")
        assert fits.pvalue.min() > FALSE_ALARM / 18, name
