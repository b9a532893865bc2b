"""``priors.regions`` under ``GibbsWithinNUTS``, against enumeration and the hand-written kernel."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

from bscc_models import Graph, priors
from bscc_models.models import tloho
from samplers import GibbsWithinNUTS, Horseshoe, TLoHoKernel
from samplers.runner import run_chains
from samplers.tloho.state import Prior
from tests.checks import assert_agree, mean_and_error
from tests.samplers.tloho import enumeration

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]
EDGES, WEIGHTS = enumeration.GRAPHS["cycles"]
GRAPH, C = Graph.from_edges(EDGES, weights=WEIGHTS), 0.3
Y = np.array([1.9, 1.4, -0.2, 2.4, 0.1, -1.1])
PRIOR = Prior(shrinkage=Horseshoe(), tau0=1.0)


def sample(model, problem, *more, num_samples=10_000):
    keep = ["level_labels", "level_count", "level_tau", *more]
    lengths = {"num_chains": 2, "num_warmup": 300, "num_samples": num_samples}
    draws = run_chains(GibbsWithinNUTS(model), problem, seed=0, keep=keep, **lengths).draws
    return dict(zip(["labels", "n_clusters", "tau", *more], map(draws.get, keep), strict=True))


def assert_enumerated(draws, density):
    exact = enumeration.posterior("cycles", C, *enumeration.node_evidence(density, PRIOR, 2**14))
    assert enumeration.worst_error(draws, *exact) < 4.5


def test_a_student_t_likelihood_agrees_with_enumeration():
    def model(y):
        numpyro.sample("y", dist.StudentT(4, priors.regions("level", GRAPH, c=C), 0.6), obs=y)

    assert_enumerated(sample(model, Y), lambda level: stats.t.pdf(Y[:, None], 4, level, 0.6))


@pytest.mark.exhaustive
def test_a_gamma_likelihood_agrees_with_enumeration():
    def model(y):
        numpyro.sample("y", dist.Gamma(3, jnp.exp(-priors.regions("level", GRAPH, c=C))), obs=y)

    def density(level):
        return stats.gamma.pdf(3 * np.exp(Y)[:, None], 3, scale=np.exp(np.clip(level, -50, 50)))

    assert_enumerated(sample(model, 3 * np.exp(Y)), density)


@pytest.mark.exhaustive
def test_a_likelihood_that_ties_nodes_together_is_sampled_exactly_with_a_warning():
    def model(y):
        law = dist.StudentT(4, priors.regions("level", GRAPH, c=C), 0.6)
        numpyro.factor("total", law.log_prob(y).sum())

    with pytest.warns(UserWarning, match="exact but slower"):
        draws = sample(model, Y)
    assert_enumerated(draws, lambda level: stats.t.pdf(Y[:, None], 4, level, 0.6))


@pytest.mark.exhaustive
def test_a_gaussian_likelihood_agrees_with_the_hand_written_kernel():
    graph, noise = Graph.lattice(4, 4), {"noise_shape": 4.0, "noise_rate": 1.0}
    y = 1.5 * (np.arange(16) % 4 < 2) + 0.5 * np.random.default_rng(0).normal(size=16)

    def model(y):
        sigma = jnp.sqrt(numpyro.sample("sigma2", dist.InverseGamma(*noise.values())))
        numpyro.sample("y", dist.Normal(sigma * priors.regions("level", graph), sigma), obs=y)

    def summaries(draws):
        first, second = (draws["labels"][..., end] for end in graph.edges.T)
        scalars = draws["n_clusters"], draws["sigma2"], np.log(draws["tau"])
        return np.dstack([first != second, *scalars])

    problem = tloho.problem(None, graph, y, c=0.5, tau0=1.0, **noise)
    hand = run_chains(TLoHoKernel(tloho), problem, num_chains=2, num_samples=10_000, seed=1)
    ours = sample(model, y, "sigma2")
    assert_agree(summaries(ours), *mean_and_error(summaries(hand.draws)))
