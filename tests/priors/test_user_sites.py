"""`GibbsWithinNUTS` on each kind of site that a user's model may hold, against exact means."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC
from scipy import stats

from samplers import GibbsWithinNUTS
from samplers.runner import run_chains
from tests.checks import assert_agree

CHANCES = np.array([0.2, 0.3, 0.5])


def discrete(y):
    shifted = numpyro.sample("shifted", dist.DiscreteUniform(3, 6))
    numpyro.sample("y", dist.Normal(shifted, 1.0), obs=y)
    with numpyro.plate("pair", 2):
        numpyro.sample("ranges", dist.DiscreteUniform(jnp.array([-2, 5]), jnp.array([1, 6])))
        numpyro.sample("trials", dist.Binomial(jnp.array([2, 7]), 0.3))
    numpyro.sample("coins", dist.Bernoulli(CHANCES).to_event(1))
    numpyro.sample("level", dist.Categorical(CHANCES), infer={"enumerate": "parallel"})
    numpyro.sample("mixed", dist.BetaBinomial(1.0, 3.0, 4))
    top = numpyro.sample("top", dist.DiscreteUniform(1, 3))
    numpyro.sample("under", dist.DiscreteUniform(0, top))
    numpyro.sample("within", dist.Uniform(0.0, top))


def continuous(y):
    numpyro.sample("positive", dist.Gamma(3.0, 2.0))
    numpyro.sample("shares", dist.Dirichlet(10 * CHANCES))
    numpyro.sample("root", dist.LKJCholesky(2, 2.0))
    bound = numpyro.sample("bound", dist.Uniform(1.0, 3.0))
    numpyro.deterministic("twice", 2 * numpyro.sample("inside", dist.Uniform(0.0, bound)))
    tilted = numpyro.sample("tilted", dist.Normal())
    numpyro.factor("tilt", numpyro.param("slope", 0.5) * tilted)
    mean = numpyro.sample("mean", dist.Normal())
    with numpyro.plate("row", 2), numpyro.handlers.scale(scale=3.0):
        numpyro.sample("y", dist.Normal(mean, 1.0).mask(jnp.array([True, False])), obs=y)


weights = stats.norm.pdf(3.5, np.arange(3, 7))
EXPECTED = {
    discrete: {
        "shifted": weights @ np.arange(3, 7) / weights.sum(),
        "ranges": [-0.5, 5.5],
        "trials": [0.6, 2.1],
        "coins": CHANCES,
        "level": 1.3,
        "mixed": 1.0,
        "top": 2.0,
        "under": 1.0,
        "within": 1.0,
    },
    continuous: {
        "positive": 1.5,
        "shares": CHANCES,
        "root": [[1, 0], [0, 9 * np.pi / 32]],
        "twice": 2.0,
        "tilted": 0.5,
        "mean": 3.5 * 3 / 4,
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("model", EXPECTED, ids=lambda model: model.__name__)
def test_each_site_has_its_exact_mean(model):
    draws = run_chains(
        GibbsWithinNUTS(model), np.float64(3.5), num_chains=2, num_samples=4000
    ).draws
    for name, mean in EXPECTED[model].items():
        assert_agree(draws[name], np.array(mean))


@pytest.mark.parametrize("law", [dist.Poisson(3.0), dist.Multinomial(4, CHANCES)])
def test_a_site_whose_values_cannot_be_listed_is_refused(law, x64):
    mcmc = MCMC(GibbsWithinNUTS(lambda: numpyro.sample("k", law)), num_warmup=1, num_samples=1)
    with pytest.raises(ValueError, match="'k' is latent"):
        mcmc.run(jax.random.key(0))
