"""No two priors or likelihoods may share a compiled program."""

from dataclasses import dataclass, field
from itertools import combinations

import jax
import numpy as np
import pytest

from samplers.pytree import Pytree
from samplers.scales import PRIORS
from samplers.tloho import BinomialCounts, GaussianMeans, PoissonCounts

LIKELIHOODS = [kind.of([1.0, 0.0]) for kind in (GaussianMeans, PoissonCounts, BinomialCounts)]
FITS = [counts.fit(None) for counts in LIKELIHOODS[1:]]


@pytest.mark.parametrize("nodes", [[prior() for prior in PRIORS.values()], LIKELIHOODS, FITS])
def test_classes_with_the_same_fields_have_different_structures(nodes):
    for first, second in combinations(map(jax.tree.structure, nodes), 2):
        assert first != second


def test_static_fields_belong_to_the_structure():
    @dataclass(frozen=True)
    class Node(Pytree):
        name: str = field(metadata={"static": True})
        value: float = 1.0

    assert jax.tree.map(np.negative, Node("a")) == Node("a", -1.0)
    assert jax.tree.structure(Node("a")) == jax.tree.structure(Node("a", 2.0))
    assert jax.tree.structure(Node("a")) != jax.tree.structure(Node("b"))
