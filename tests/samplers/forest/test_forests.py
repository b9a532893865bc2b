"""Spanning forests and the partition prior, against enumeration."""

from collections import Counter
from itertools import combinations, permutations

import jax
import numpy as np
import pytest
from scipy import stats

from bscc_models.models.tloho import ForestPartition
from samplers.forest.spanning import leaves_first, minimum_forest, uniform_forest
from samplers.random.streams import light_key
from samplers.tloho import topology
from tests.checks import FALSE_ALARM
from tests.samplers.tloho.enumeration import GRAPHS, partition_prior, pieces

pytestmark = pytest.mark.usefixtures("x64")
LABELS = np.array([0, 0, 1, 0, 0, 1], np.int32)


def assert_frequencies(seen, weights):
    assert seen.keys() <= weights.keys()
    observed, expected = np.array([(seen[key], weight) for key, weight in weights.items()]).T
    assert stats.chisquare(observed, expected * observed.sum() / expected.sum())[1] > FALSE_ALARM


def forests(draw, graph):
    keys = jax.random.split(light_key(jax.random.key(0)), 20_000)
    labels = jax.device_put(LABELS)
    parents = np.asarray(jax.lax.map(lambda key: draw(key, graph, labels), keys)).tolist()
    edges = ((tuple(sorted(edge)) for edge in enumerate(parent)) for parent in parents)
    return Counter(frozenset(edge for edge in each if edge[0] != edge[1]) for each in edges)


def test_a_uniform_forest_given_the_partition_follows_its_weights():
    edges, weights = GRAPHS["cycles"]
    compatible = {
        frozenset(tree): np.prod([weights[edges.index(edge)] for edge in tree])
        for tree in combinations(edges, 5)
        if len(set(pieces(tree))) == 1 and sum(LABELS[a] != LABELS[b] for a, b in tree) == 1
    }
    assert_frequencies(
        forests(uniform_forest, jax.device_put(topology(6, edges, weights))), compatible
    )


def test_the_minimum_forest_takes_edges_inside_clusters_first():
    edges = [*GRAPHS["cycles"][0], (0, 4)]
    inside = [edge for edge in edges if LABELS[edge[0]] == LABELS[edge[1]]]
    expected = Counter()
    for order in permutations(inside):
        tree = []
        for edge in order:
            tree += [edge] * (pieces(tree) != pieces([*tree, edge]))
        expected.update(frozenset([*tree, link]) for link in set(edges) - set(inside))
    assert_frequencies(forests(minimum_forest, jax.device_put(topology(6, edges))), expected)


def test_leaves_come_before_their_parents():
    parent = np.array([1, 1, 1, 2, 4, 2, 7, 7, 3, 6, 3], np.int32)
    rank = np.argsort(leaves_first(parent))
    assert sorted(leaves_first(parent)) == list(range(11))
    assert (rank[parent] >= rank).all()


@jax.jit
def prior_draws_and_density(graph, labels):
    law = ForestPartition(graph, 0.2)
    return law.sample(light_key(jax.random.key(0)), (20_000,)), law.log_prob(labels)


@pytest.mark.slow
@pytest.mark.parametrize("name", GRAPHS)
def test_the_partition_prior_is_the_enumerated_one(name):
    exact = partition_prior(name, 0.2)
    disconnected = [(0, 1, 1, 1, 1, 0)] * (80 - len(exact))
    draws, log_prob = prior_draws_and_density(
        topology(6, *GRAPHS[name]), 5 - np.array([*exact, *disconnected])
    )
    np.testing.assert_allclose(np.exp(log_prob), [*exact.values(), *[0] * len(disconnected)])
    lowest = (draws[:, :, None] == draws[:, None, :]).argmax(axis=2)
    assert_frequencies(Counter(map(tuple, lowest.tolist())), exact)
