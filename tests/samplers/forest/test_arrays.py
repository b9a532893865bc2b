"""The whole-array steps on forests, against plain loops and enumeration."""

from collections import Counter
from itertools import combinations

import jax
import numpy as np
import pytest

from samplers.forest.arrays.jumping import flag_up, sum_down, sum_up, tops, turn_towards
from samplers.forest.arrays.spanning import first_forest, open_windows, renew_forest, rewire
from samplers.random.streams import light_key
from samplers.tloho import topology
from tests.checks import assert_agree
from tests.samplers.tloho.enumeration import pieces

pytestmark = pytest.mark.usefixtures("x64")
HUB = [
    (0, 1),
    (0, 2),
    (0, 3),
    (0, 4),
    (0, 5),
    (1, 2),
    (2, 3),
    (3, 4),
    (4, 5),
]  # wider than a window
WEIGHTS = [1, 3, 0.5, 2, 1, 4, 1, 2, 0.5]


def test_pointer_jumping_agrees_with_walking_up_in_chains_of_any_depth():
    rng, nodes = np.random.default_rng(0), np.arange(33, dtype=np.int32)
    path, bushy = np.maximum(nodes - 1, 0), rng.integers(0, nodes + 1, dtype=np.int32)
    forests, amounts = np.stack([path, bushy, nodes]), rng.integers(1, 9, 33)

    def answers(up):
        last = nodes == 32
        sums = sum_down(up, amounts), sum_up(up, jax.numpy.asarray(amounts))
        return tops(up), *sums, flag_up(up, last), turn_towards(up, up, last)

    for up, *found in zip(forests, *jax.jit(jax.vmap(answers))(forests), strict=True):
        above = np.eye(33, dtype=bool)
        for node in nodes:
            above[node] |= above[up[node]]
        line = np.flatnonzero(above[32])
        turned = up.copy()
        turned[line] = [*line[1:], 32]
        expected = above.argmax(axis=1), above @ (amounts * (up != nodes)), amounts @ above
        for ours, theirs in zip(found, (*expected, above[32], turned), strict=True):
            np.testing.assert_array_equal(ours, theirs)


@jax.jit
def forests(graph, labels, parent, passes, rewirings):
    def step(parent, key):
        keys = jax.random.split(key, 3)
        parent = renew_forest(keys[0], graph, parent, labels, passes)
        window = open_windows(keys[1], graph, parent)

        def once(index, parent):
            return rewire(jax.random.fold_in(keys[2], index), window, parent, labels)

        return (jax.lax.fori_loop(0, rewirings, once, parent),) * 2

    return jax.lax.scan(step, parent, jax.random.split(light_key(jax.random.key(0)), 40_000))[1]


@pytest.mark.parametrize(("passes", "rewirings"), [(2, 0), (0, 3)])
@pytest.mark.parametrize("labels", [[0, 0, 0, 0, 0, 0], [0, 1, 2, 0, 0, 3]])
def test_forests_follow_their_weights_given_the_partition(labels, passes, rewirings):
    weights = {
        tree: np.prod([WEIGHTS[HUB.index(edge)] for edge in tree])
        for tree in combinations(HUB, 5)
        if len(set(pieces(tree))) == 1
        and sum(labels[a] != labels[b] for a, b in tree) == max(labels)
    }
    exact = Counter()
    for tree, weight in weights.items():
        exact.update(dict.fromkeys([*tree, *combinations(tree, 2)], weight / sum(weights.values())))
    arguments = topology(6, HUB, WEIGHTS), np.int32(labels), np.zeros(6, np.int32)
    parents = np.asarray(forests(*arguments, passes, rewirings))
    has = {(a, b): (parents[:, a] == b) | (parents[:, b] == a) for a, b in HUB}
    assert (sum(has.values()) == 5).all()
    seen = [has[key] if key in has else has[key[0]] & has[key[1]] for key in exact]
    roots = parents == np.arange(6)
    assert_agree(np.column_stack([*seen, roots])[None], [*exact.values(), *[1 / 6] * 6])


def test_a_first_forest_spans_each_component_and_leaves_idle_nodes_alone():
    edges = [(node, node + 1) for node in range(40) if node != 17] + [(0, 9), (20, 33)]
    graph = jax.device_put(topology(42, edges).padded(50))
    parent = np.asarray(jax.jit(first_forest)(light_key(jax.random.key(0)), graph))
    used = {tuple(sorted(pair)) for pair in enumerate(parent.tolist()) if pair[0] != pair[1]}
    assert used <= set(edges)
    assert len(used) == 42 - 3
    assert topology(42, list(used)).n_components == 3
