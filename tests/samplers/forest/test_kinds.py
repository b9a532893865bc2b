"""The collapsed moves draw from the posterior, for each kind of region."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer.util import log_density
from scipy import stats
from scipy.special import betaln, comb, logsumexp
from sklearn.metrics import adjusted_rand_score

from bscc_models.models import regions_of_kind
from samplers.forest.collapsed import Passes, first_partition, move_partition
from samplers.forest.kernel import RegionKernel, RegionProblem
from samplers.forest.kinds import Kind, Level, Rate, Vector
from samplers.forest.kinds.linear import eliminate, pack, unpack
from samplers.forest.loops import one_kernel
from samplers.forest.partition import Partition
from samplers.forest.topology import topology
from samplers.runner import run_chains
from tests.checks import assert_agree, assert_lowers_for_cuda
from tests.samplers.forest.simulation import (
    lattice_edges,
    partition_statistics,
    pieces,
    prior_partitions,
)
from tests.samplers.tloho.enumeration import GRAPHS, partition_prior, worst_error

KERNEL = RegionKernel(regions_of_kind)
C = 0.3
Y = np.array([0.3, 1.9, 2.4, -0.5, np.nan, 1.1])
COUNTS = np.array([0, 7, 4, 1, np.nan, 3])
PAIRS = np.column_stack([Y, [1.0, -0.7, 0.2, 1.5, 0.0, -2.0]])
WEIGHT = np.array([1.0, 2.0, 0.5, 1.0, 1.0, 3.0])
X = np.column_stack([np.ones(6), [0.5, -1.0, 2.0, 0.1, 0.0, -0.4]])
PASSES = {  # shifts cannot change K, so they come with one other move to many passes
    "shifts": Passes(10, 0, 1),
    "scans": Passes(0, 1, 0),
    "recuts": Passes(0, 0, 2),
}


@dataclass(frozen=True)
class Slopes(Kind):
    """A user's own kind, y ~ N(xᵀβ, 1) with β ~ N(0, I) in two dimensions."""

    def log_marginal(self, totals):
        log_det, quadratic = eliminate(jnp.eye(2) + unpack(totals[3:]), totals[1:3])
        return (quadratic - log_det) / 2

    def draw(self, key, totals):
        return {}


def slopes():
    x = X * ~np.isnan(Y)[:, None]
    gram = pack(x[:, :, None] * x[:, None, :])
    return Slopes(np.column_stack([np.ones(6), x * np.nan_to_num(Y)[:, None], gram]))


def level_evidence(y, weight):
    shape = np.diag(1 / weight) + 4.0
    return stats.multivariate_t(shape=shape * 0.8 / 1.5, df=3).logpdf(y)


def vector_evidence(nodes):
    laws = (stats.multivariate_normal(cov=np.diag(1 / WEIGHT[nodes]) + s) for s in (3.0, 0.7))
    return sum(law.logpdf(y) for law, y in zip(laws, PAIRS[nodes].T, strict=True))


def rate_evidence(nodes):
    rates = stats.gamma(1.5, scale=2 / 1.5).ppf((np.arange(20_000) + 0.5) / 20_000)
    return logsumexp(stats.poisson(rates[:, None] * WEIGHT[nodes]).logpmf(COUNTS[nodes]).sum(1))


def slope_evidence(nodes):
    return stats.multivariate_normal(cov=np.eye(len(nodes)) + X[nodes] @ X[nodes].T).logpdf(
        Y[nodes]
    )


LEVEL_PRIOR = {"spread": 4.0, "shape": 1.5, "rate": 0.8}
KINDS = {
    "level": (Level.of(Y, WEIGHT, **LEVEL_PRIOR), lambda at: level_evidence(Y[at], WEIGHT[at])),
    "vector": (Vector.of(PAIRS, WEIGHT, [3.0, 0.7]), vector_evidence),
    "rate": (
        Rate.of(COUNTS, WEIGHT, mean=2.0, shape=1.5),
        lambda at: rate_evidence(at) - np.log(20_000),
    ),
    "slopes": (slopes(), slope_evidence),
}


def enumerated(name, graph):
    scores, joint = {(): 0.0}, {}
    for partition, weight in partition_prior(graph, C).items():
        labels = np.where(np.isnan(Y), -1, partition)
        regions = [tuple(np.flatnonzero(labels == label)) for label in set(partition)]
        scores |= {nodes: KINDS[name][1](list(nodes)) for nodes in set(regions) - set(scores)}
        joint[partition] = weight * np.exp(sum(scores[nodes] for nodes in regions))
    return {partition: weight / sum(joint.values()) for partition, weight in joint.items()}


def tiny(name, graph, passes=PASSES["shifts"]):
    return RegionProblem(topology(6, *GRAPHS[graph]), KINDS[name][0], C, passes)


def sample(problem, kernel=KERNEL, sweeps=24_000):
    settings = {"num_warmup": 200, "num_samples": sweeps, "thinning": 3}
    return run_chains(kernel, problem, num_chains=1, **settings).draws


@pytest.mark.parametrize(
    "name", ["level", *(pytest.param(name, marks=pytest.mark.slow) for name in list(KINDS)[1:])]
)
@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.exhaustive
def test_each_move_keeps_the_enumerated_posterior(name, graph):
    """The largest of a hundred z-scores passes 5 about once in a thousand seeds."""
    exact = enumerated(name, graph)
    for move, passes in PASSES.items():
        assert worst_error(sample(tiny(name, graph, passes)), exact) < 5, move


@pytest.mark.parametrize("name", ["level", "vector", "rate"])
def test_draws_follow_the_zoo_model_given_the_partition(name, x64):
    problem, labels = tiny(name, "cycles"), jnp.array([0, 1, 1, 0, 0, 1])
    totals = jax.ops.segment_sum(problem.kind.features, labels, 3)  # the last region is empty

    def scores(key):
        values = problem.kind.draw(key, totals)

        def log_joint(values):
            return log_density(regions_of_kind, (problem, 3), {}, {"labels": labels, **values})[0]

        slopes = jax.grad(log_joint)(values)  # E[(x f)' / f] = 0, for the density f of any x
        return jnp.concatenate([(1 + values[site] * slopes[site]).ravel() for site in values])

    assert_agree(jax.jit(jax.vmap(scores))(jax.random.split(jax.random.key(0), 20_000))[None], 0.0)


def test_the_zoo_model_takes_a_kind_that_it_does_not_know(x64):
    problem, exact = tiny("slopes", "cycles"), enumerated("slopes", "cycles")
    density = jax.jit(lambda z: log_density(regions_of_kind, (problem,), {}, {"labels": z})[0])
    logs = np.array([density(np.array(partition)) for partition in exact])
    np.testing.assert_allclose(np.exp(logs - logsumexp(logs)), list(exact.values()))


def chain_posterior(y, c):
    """Return the probability of a cut after each node, by recursion over the number of regions."""
    p = len(y)
    score = np.full((p + 1, p + 1), -np.inf)
    for start in range(p):  # the predictive densities of a conjugate normal model, multiplied up
        mean, count, shape, rate, total = 0.0, 1 / 4.0, 1.5, 0.8, 0.0
        for stop in range(start, p):
            width, error = 2 * rate * (count + 1) / count, y[stop] - mean
            total -= (shape + 0.5) * np.log1p(error**2 / width) + np.log(width) / 2
            total -= betaln(shape, 0.5)
            rate += count * error**2 / (2 * count + 2)
            mean, count, shape = mean + error / (count + 1), count + 1, shape + 0.5
            score[start, stop + 1] = total
    before, after = [score[0]], [score[:, p]]
    for _ in range(p - 1):
        before.append(logsumexp(before[-1][:, None] + score, axis=0))
        after.append(logsumexp(score + after[-1], axis=1))
    prior = np.arange(p) * np.log1p(-c) - np.log(comb(p - 1, np.arange(p)))
    terms = [before[i] + after[j] + prior[i + j + 1] for i in range(p) for j in range(p - 1 - i)]
    return np.exp(logsumexp(terms, axis=0) - logsumexp(np.array(before)[:, p] + prior))[1:-1]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_on_a_long_chain_the_cuts_are_those_of_the_exact_recursion_and_room_is_made():
    rng = np.random.default_rng(0)
    y = np.repeat(rng.normal(0, 3, 15), 10) + rng.normal(size=150)
    graph = topology(150, np.column_stack([np.arange(149), np.arange(1, 150)]))
    problem = RegionProblem(graph, Level.of(y, **LEVEL_PRIOR), C)
    draws = sample(problem, RegionKernel(capacity=12), sweeps=24_000)
    cuts, exact = np.diff(draws["labels"]) != 0, chain_posterior(y, C)
    assert exact.sum() > 10
    assert_agree(cuts, exact, np.sqrt(exact / cuts.shape[1]))
    assert_agree(draws["n_clusters"], exact.sum() + 1)


@pytest.mark.slow
def test_on_a_lattice_with_many_regions_no_statistic_drifts_from_the_joint_law(x64):
    rng, edges, c, count = np.random.default_rng(0), lattice_edges(10), 0.08, 1500
    labels, graph = prior_partitions(rng, edges, c, count), topology(100, edges)
    vectors = rng.normal(size=(count, 100, 2)) * np.sqrt([3.0, 0.7])
    y = np.take_along_axis(vectors, labels[..., None], 1) + rng.normal(size=vectors.shape)

    def sweeps(case):
        key, labels, features = case
        kind, count = Vector(features, jnp.array([3.0, 0.7])), labels.max() + 1
        start = Partition(labels, count, jnp.zeros((100, 4)), labels, labels, count)

        def sweep(partition, key):
            return move_partition(key, partition, jax.tree.map(jnp.asarray, graph), kind, c)[0], ()

        return jax.lax.scan(sweep, start, jax.random.split(key, 10))[0].labels

    def statistics(labels):
        sums = [
            np.bincount(z, v[:, 0]) ** 2 / np.bincount(z) for z, v in zip(labels, y, strict=True)
        ]
        return np.column_stack([partition_statistics(labels, edges), [s.sum() for s in sums]])

    features = np.array([Vector.of(each).features for each in y])
    keys = jax.random.split(jax.random.key(0), count)
    moved = np.asarray(jax.lax.map(sweeps, (keys, labels, features)))
    before, after = statistics(labels), statistics(moved)
    assert before[:, 0].mean() > 10
    assert (before[:, 1] != after[:, 1]).mean() > 0.7
    assert_agree((after - before)[None], 0.0)


def test_the_start_is_connected_near_the_truth_and_within_the_room(x64):
    rng, edges = np.random.default_rng(0), lattice_edges(24)
    truth = np.add.outer(np.arange(24) // 8 * 3, np.arange(24) // 8).ravel()
    y = 3 * np.eye(9)[truth] + rng.normal(size=(576, 9))
    start = jax.jit(first_partition, static_argnums=4)
    for capacity, least in ((64, 0.8), (8, 0.3)):
        found = start(jax.random.key(0), topology(576, edges), Vector.of(y, spread=2), C, capacity)
        labels = np.asarray(found.labels)
        inside = edges[labels[edges[:, 0]] == labels[edges[:, 1]]]
        assert pieces(576, inside).max() == labels.max() == found.count - 1 < capacity
        assert adjusted_rand_score(truth, labels) > least


@pytest.mark.parametrize("size", [1, 3, 9])
def test_elimination_agrees_with_lapack(size, x64):
    root = np.random.default_rng(size).normal(size=(size + 1, size))
    matrix, shift = root.T @ root, root[0]
    found = one_kernel(lambda packed, shift: eliminate(unpack(packed), shift))(pack(matrix), shift)
    expected = np.linalg.slogdet(matrix)[1], shift @ np.linalg.solve(matrix, shift)
    np.testing.assert_allclose(found, expected)


@pytest.mark.slow
def test_it_lowers_for_cuda():
    assert_lowers_for_cuda(KERNEL, tiny("vector", "cycles"))
