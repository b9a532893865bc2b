"""The priors and their kernel as a NumPyro user meets them."""

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, Predictive
from numpyro.infer.util import log_density

import bscc_models
from bscc_models import Graph, InputError, priors
from samplers import GibbsWithinNUTS
from samplers.scales import PRIORS

GRAPH, KEY, RNG = Graph.chain(12), jax.random.key(0), np.random.default_rng(0)
LEVEL, SLOPE = np.repeat([0.0, 3.0], 6), np.repeat([1.0, -1.0], [4, 8])
X = RNG.normal(size=(10, 12))
Y = LEVEL + SLOPE * X + 0.3 * RNG.normal(size=X.shape)


def both(x, y=None):
    noise = numpyro.sample("noise", dist.HalfNormal(1.0))
    mean = priors.regions("level", GRAPH) + priors.fused("slope", GRAPH, "neg") * x
    numpyro.sample("y", dist.Normal(mean, noise), obs=y)


def test_the_package_has_the_priors_as_an_attribute(monkeypatch):
    monkeypatch.delattr(bscc_models, "priors")
    assert bscc_models.priors.fused is priors.fused


@pytest.mark.slow
@pytest.mark.parametrize("chain_method", ["sequential", "vectorized", "parallel"])
@pytest.mark.exhaustive
def test_two_priors_in_one_model_find_the_truth_under_every_chain_method(chain_method, x64):
    lengths = {"num_warmup": 200, "num_samples": 100, "num_chains": 2}
    mcmc = MCMC(GibbsWithinNUTS(both), **lengths, chain_method=chain_method, progress_bar=False)
    mcmc.run(KEY, X, Y)
    posterior = arviz.from_numpyro(mcmc)["posterior"]
    for name, truth in {"level": LEVEL, "slope": SLOPE, "noise": 0.3}.items():
        mean, sd = posterior[name].mean("draw").data, posterior[name].std("draw").data
        assert np.all(abs(mean - truth) < 5 * sd)  # the data's noise, over 25 numbers
        assert sd.max() < 0.15
    simulated = Predictive(both, mcmc.get_samples())(KEY, X)["y"]
    assert 0.3 < np.std(simulated - Y) < 0.6


@pytest.mark.parametrize("block", [priors.regions, priors.fused])
@pytest.mark.parametrize("prior", PRIORS)
def test_every_prior_has_a_density_at_its_own_draws(block, prior, x64):
    def model():
        block("value", GRAPH, prior, (2, 3))

    def shapes(key):
        sites = jax.tree.map(lambda draws: draws[0], Predictive(model, num_samples=1)(key))
        return sites["value"], log_density(model, (), {}, sites)[0]

    if prior == "double_pareto":
        value, density = jax.jit(shapes)(KEY)
        assert np.isfinite(density)
    else:
        value, density = jax.eval_shape(shapes, KEY)
    assert (value.shape, density.shape) == ((12, 2, 3), ())


@pytest.mark.parametrize("block", [priors.regions, priors.fused])
def test_32_bit_mode_says_what_to_set(block):
    with pytest.raises(ValueError, match="enable_x64"):
        Predictive(lambda: block("value", GRAPH), num_samples=1)(KEY)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: priors.fused("a", GRAPH, "ridge"), "Unknown prior"),
        (lambda: priors.fused("a", GRAPH, scale=jnp.ones(2)), "one number"),
        (lambda: priors.fused("a", Graph.from_edges([], n_nodes=3)), "no edges"),
        (lambda: priors.regions("a", GRAPH, c=1.0), "c "),
        (lambda: priors.regions("a", Graph.from_edges([(0, 1)], 4), max_regions=2), "components"),
    ],
)
def test_bad_arguments_are_named(call, message, x64):
    with pytest.raises(InputError, match=message):
        call()
