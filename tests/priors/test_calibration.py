"""Simulation-based calibration: the truth has a uniform rank among the posterior's draws."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import Predictive
from scipy import stats

from bscc_models import Graph, priors
from samplers import GibbsWithinNUTS
from samplers.runner import run_batch
from tests.checks import FALSE_ALARM

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]
GRAPH, X = Graph.lattice(2, 3), np.linspace(-1, 1, 12).reshape(2, 6)
FITS, DRAWS, THINNING = 150, 19, 10


def with_regions(y=None):
    slope = numpyro.sample("slope", dist.Normal(0, 1))
    level = priors.regions("level", GRAPH, "laplace", c=0.3)
    numpyro.sample("y", dist.StudentT(4, level + slope * X, 0.7), obs=y)


def with_fused(y=None):
    slope = numpyro.sample("slope", dist.Normal(0, 1))
    level = priors.fused("level", GRAPH, "laplace", scale=0.5, spread=1.0)
    numpyro.sample("y", dist.BinomialLogits(level + slope * X, 6), obs=y)


def summaries(sites):
    level = sites["level"]
    parts = [sites["slope"], sites["level_tau"], level[..., 0], level[..., 1] - level[..., 4]]
    return np.stack([*parts, sites.get("level_count", jnp.abs(level).max(axis=-1))], axis=-1)


@pytest.mark.parametrize("model", [with_regions, with_fused])
@pytest.mark.exhaustive
def test_the_truth_has_a_uniform_rank(model):
    truths, rng = Predictive(model, num_samples=FITS)(jax.random.key(0)), np.random.default_rng(0)
    lengths = {"num_warmup": 150, "num_samples": DRAWS * THINNING, "thinning": THINNING}
    problems = list(np.asarray(truths["y"]))
    runs = run_batch(GibbsWithinNUTS(model), problems, num_chains=1, **lengths)
    draws = np.concatenate([summaries(run.draws) for run in runs])
    truth = summaries(truths)[:, None]
    below, ties = (draws < truth).sum(axis=1), (draws == truth).sum(axis=1)
    ranks = (below + (ties + 1) * rng.random(ties.shape)) / (DRAWS + 1)
    for spread in (ranks, 2 * abs(ranks - 0.5)):  # a shift, and a wrong width
        assert stats.kstest(spread, "uniform").pvalue.min() > FALSE_ALARM
