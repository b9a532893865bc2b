"""The sparse mixture's kernel against enumeration, and against the model's joint law."""

from functools import cache, partial
from itertools import product

import jax
import numpy as np
import pytest
from numpyro.infer import Predictive
from scipy import special, stats

from bscc_models import InputError, models
from samplers import SparseMixtureGibbs, run_chains
from samplers.mixture.blocks import Categories
from tests.checks import assert_agree, assert_lowers_for_cuda

NAN = np.nan
X = np.array([[-1.4, 0.3, 0], [-0.9, NAN, 0], [0.2, -1.1, 2], [1.3, 0.8, NAN], [0.9, 0.1, 1]])
OPTIONS = {"n_levels": np.array([0, 0, 3]), "max_clusters": 3, "concentration": 1.5}
OPTIONS |= {"noise_floor": 0.1}
OPTIONS |= {"noise_shape": 2.0, "noise_rate": 0.5, "vagueness": 2.0, "shares": [0.5, 0.3, 0.2]}
PAIRS = np.triu_indices(5, 1)


@cache
def columns_evidence(labels, g):
    """Numbers are multivariate t, and categories come from one Pólya urn a cluster."""
    labels, logs = np.array(labels), []
    for x in X[:, :2].T:
        own, x = labels[~np.isnan(x)], x[~np.isnan(x)]
        shape = (
            (np.eye(len(x)) + 2 * (1 + g) + g * (own[:, None] == own)) * (0.5 / (1 + g) + 0.1) / 2
        )
        logs.append(stats.multivariate_t.logpdf(x, np.zeros(len(x)), shape, df=4))
    urns, chance = np.tile(np.divide(OPTIONS["shares"], g), (3, 1)), 1.0
    for label, level in zip(labels, X[:, 2], strict=True):
        if not np.isnan(level):
            chance *= urns[label, int(level)] / urns[label].sum()
            urns[label, int(level)] += 1
    return np.array([*np.exp(logs), chance])


def features(labels, extra, ratios):
    together = labels[..., PAIRS[0]] == labels[..., PAIRS[1]]
    return np.concatenate([together, extra[..., None] == np.arange(2), ratios], axis=-1)


def enumerated(problem):
    total, mean = 0.0, 0.0
    for count in (1, 2, 3):
        for labels in map(np.array, product(range(count), repeat=5)):
            sizes, each = np.bincount(labels, minlength=count), OPTIONS["concentration"]
            prior = special.poch(each, sizes).prod() / special.poch(count * each, 5)
            canonical = tuple((labels[:, None] == labels).argmax(axis=1))
            canonical = tuple(np.unique(canonical, return_inverse=True)[1])
            evidence = np.array([columns_evidence(canonical, g) for g in problem.grid[0]])
            joint = problem.chances[:, :, None] * evidence
            weights = problem.count_chances[count - 1] * prior * joint.sum(axis=1).prod(axis=1)
            large = joint[:, problem.grid[0] > 1].sum(axis=1) / joint.sum(axis=1)
            ratios = weights @ large / (weights.sum() + 1e-300)
            mean += weights.sum() * features(labels, np.array(count - 1), ratios)
            total += weights.sum()
    return mean / total


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "count"),
    [
        ("horseshoe", None),
        ("laplace", None),
        pytest.param("neg", 3, marks=pytest.mark.exhaustive),
        pytest.param("dirichlet_laplace", 2, marks=pytest.mark.exhaustive),
        (None, None),
    ],
)
def test_the_kernel_draws_from_the_enumerated_posterior_also_when_padded(prior, count):
    problem = models.sparse_mixture.problem(X, feature_prior=prior, n_clusters=count, **OPTIONS)
    keep = ["labels", "extra_components", "variance_ratio"]
    lengths = {"num_chains": 1, "num_warmup": 50, "num_samples": 4000 if prior else 2000}
    draws = run_chains(SparseMixtureGibbs(), problem.padded(), keep=keep, **lengths).draws
    ratios = draws["variance_ratio"][..., [0, 1, 16]] > 1
    found = features(draws["labels"], draws["extra_components"], ratios)
    expected = enumerated(problem)  # an event too rare to be seen has no spread in the draws
    assert_agree(found, expected, np.sqrt(np.abs(expected * (1 - expected)) / found.shape[1]))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_sweeps_keep_the_joint_law_of_the_model_and_its_data(x64):
    """From a draw of the model and its data, a sweep gives another such draw."""
    problem, kernel = models.sparse_mixture.problem(X, **OPTIONS), SparseMixtureGibbs()
    problem = jax.tree.map(jax.numpy.asarray, problem)
    prior = Predictive(partial(models.sparse_mixture, problem), num_samples=8000)(jax.random.key(0))

    def statistics(sites, cells):
        own = sites["labels"]
        residual = (cells - sites["mean"] - sites["shift"][own]) / sites["variance"] ** 0.5
        level = jax.nn.softmax(sites["level_mass"][own[0]])
        parts = [
            *(own[0] == own[1], sites["extra_components"], sites["global_scale"]),
            *(sites["column_scale"], jax.numpy.log(sites["variance"]), residual[[0, 3],] ** 2),
            jax.numpy.abs(sites["mean"]) / sites["variance"] ** 0.5,
            *(sites["mass"].sum(), sites["mass"][own[0]], level, sites["level_mass"][0] > 0),
            sites["shift"][own[0]] ** 2 / sites["variance"] / sites["variance_ratio"][:2],
        ]
        return jax.numpy.concatenate([jax.numpy.ravel(each) * 1.0 for each in parts])

    def change(given):
        key, sites = given
        cells = sites["X"] * problem.numbers.seen
        marks = jax.nn.one_hot(sites["categories"][:, 0], 3) * ~np.isnan(X[:, 2:])
        own = problem._replace(
            numbers=problem.numbers._replace(X=cells, squares=(cells**2).sum(axis=0)),
            categories=Categories(marks, *problem.categories[1:]),
        )
        position = kernel.start_at(sites["labels"], own)
        partition = position.partition._replace(size=sites["extra_components"] + 1)
        after, _ = kernel.sweep(key, position._replace(partition=partition), own, 99, np.False_)
        return statistics(kernel.sites(after, own), cells) - statistics(sites, cells)

    keys = jax.random.split(jax.random.key(1), 8000)
    assert_agree(jax.jit(partial(jax.lax.map, change))((keys, prior))[None], 0.0)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_it_lowers_for_cuda():
    assert_lowers_for_cuda(SparseMixtureGibbs(), models.sparse_mixture.problem(X, **OPTIONS))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_levels": [0, 0, 2]}, "whole numbers"),
        ({"n_levels": [0, 3]}, "each of the 3 columns"),
        ({"n_clusters": 13}, "n_clusters"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(InputError, match=message):
        models.sparse_mixture.problem(X, **options)


@pytest.mark.parametrize("prior", ["horseshoe", "laplace", "neg", "dirichlet_laplace", None])
@pytest.mark.parametrize("p", [3, 1000])
def test_each_priors_table_holds_probabilities(prior, p):
    table = np.random.default_rng(0).normal(size=(8, p))
    chances = models.sparse_mixture.problem(table, feature_prior=prior).chances
    assert (chances >= 0).all()
    np.testing.assert_allclose(chances.sum(axis=1), 1)
