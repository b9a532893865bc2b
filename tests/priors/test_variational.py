"""Variational fits, against dense algebra and the sampler."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import Predictive

from bscc_models import Graph, InputError, ModelWarning, priors
from bscc_models.variational import fit_svi
from bscc_models.variational.fields import Field
from bscc_models.variational.guide import Guide, Point, block_roots
from samplers import GibbsWithinNUTS, Laplace
from samplers.gaussian.resistances import tree_shares
from samplers.runner import run_chains
from tests.checks import assert_agree

pytestmark = pytest.mark.usefixtures("x64")
GRAPH, RNG = Graph.lattice(6, 6), np.random.default_rng(0)
X = 1 + RNG.normal(size=(4, 36))
Y = RNG.poisson(np.exp(0.5 + 0.4 * X + (np.arange(36) % 6 < 3)))


def counts(x, y=None):
    slope = numpyro.sample("slope", dist.Normal(0, 1))
    level = priors.fused("level", GRAPH, "double_pareto")
    numpyro.sample("y", dist.Poisson(jnp.exp(level + slope * x)), obs=y)


def small_field():
    graph = Graph.from_edges([(0, 1), (1, 2), (0, 2), (3, 4)], weights=[1.0, 2.0, 0.5, 1.0])
    q = 2 * tree_shares(graph.edges, graph.weights**2, graph.components())
    return Field(graph.edges, graph.weights, q, graph.components(), Laplace(1.5), 1.0, True, 2.0)


def test_tree_shares_are_the_leverages_of_the_weighted_edges():
    points = np.random.default_rng(1).normal(size=(80, 2)) + 50 * (np.arange(80) < 30)[:, None]
    graph = Graph.knn(points, 4)
    kept = (graph.edges < 30).sum(axis=1) != 1
    graph = Graph.from_edges(graph.edges[kept], 81, np.geomspace(0.1, 10, kept.sum()))
    rows = graph.weights[:, None] * graph.incidence().toarray()
    shares = tree_shares(graph.edges, graph.weights**2, graph.components())
    np.testing.assert_allclose(shares, np.diag(rows @ np.linalg.pinv(rows)), rtol=1e-8)


def test_the_mean_precision_of_a_laplace_edge_is_its_rate_over_its_norm():
    squares = np.array([1e-4, 0.3, 2.0, 50.0])
    expected = small_field().expected_precision(squares)
    np.testing.assert_allclose(expected, 1.5 / np.sqrt(squares), rtol=1e-3)


def test_the_guide_draws_with_the_inverse_of_its_precision():
    field, rng, stiffness = small_field(), np.random.default_rng(2), np.array([0.3, 2, 50, 1])
    design = rng.normal(size=(5, 3, 3))  # three rows at each node: a free number's and the field's
    grams = np.einsum("nri,nrj->ijn", design, design)
    rows = Point(grams[:1, :1].sum(axis=2), [grams[:1, 1:]])
    guide = Guide([field], [stiffness], [block_roots(grams[1:, 1:])], rows)
    incidence, means = field.incidence.toarray(), np.eye(2)[field.components] / field.sizes / 2
    prior = incidence.T * stiffness @ incidence + means @ means.T
    own = np.block([[np.diag(each) for each in row] for row in grams[1:, 1:]])
    ties = grams[0, 1:].reshape(1, -1)
    precision = np.block([[rows.free, ties], [ties.T, np.kron(np.eye(2), prior) + own]])
    draws = np.array([np.append(*jax.tree.leaves(guide.draw(rng))) for _ in range(2000)])
    assert_agree(np.einsum("si,sj->sij", draws, draws)[None], np.linalg.inv(precision))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_users_model_gets_nearly_the_samplers_intervals():
    fit = fit_svi(counts, X, y=Y, num_samples=1000, progress_bar=False)
    assert fit.verdict.level == "good"
    exact = run_chains(GibbsWithinNUTS(counts), (X, Y), num_chains=2, num_samples=1500, seed=0)
    for name in ("slope", "level"):
        mean, sd = exact.draws[name].mean(axis=(0, 1)), exact.draws[name].std(axis=(0, 1))
        assert np.max(abs(fit.draws[name].mean(axis=0) - mean) / sd) < 0.5
        assert np.max(abs(fit.draws[name].std(axis=0) / sd - 1)) < 0.3
    assert set(fit.idata["posterior"]) == {"slope", "level"}
    assert Predictive(counts, fit.draws)(jax.random.key(0), X)["y"].shape == (1000, 4, 36)


def test_the_check_fails_where_the_guide_misses_a_tie_between_fields():
    def confounded(y):
        first, second = (priors.fused(name, GRAPH, "laplace", tau=1.0) for name in "ab")
        numpyro.sample("y", dist.Normal(first + second, 0.1), obs=y)

    with pytest.warns(ModelWarning) as caught:
        fit = fit_svi(confounded, X[0], max_steps=10, num_samples=50)
    messages = " ".join(str(each.message) for each in caught)
    assert "still moving" in messages
    assert "too narrow" in messages
    assert fit.verdict.level == "poor"


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: numpyro.sample("a", dist.Normal()), "no priors.fused"),
        (lambda: priors.regions("a", GRAPH), "'a' is discrete"),
        (lambda: priors.fused("a", GRAPH, tau=numpyro.sample("t", dist.HalfNormal())), "depends"),
        (lambda: numpyro.factor("f", jnp.nan * priors.fused("a", GRAPH)), "NaN"),
    ],
    ids=["plain", "regions", "hyperparameter", "nan"],
)
def test_a_model_that_the_guide_cannot_fit_is_refused(model, message):
    with pytest.raises(InputError, match=message):
        fit_svi(model)
