"""Regions grouped into kinds, from draws that the tests make up."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from bscc_models import Graph
from bscc_models.errors import InputError, ModelWarning
from bscc_models.regions.grouping import group_regions

GRAPH = Graph.lattice(30, 30)
ROW, COLUMN = np.divmod(np.arange(900), 30)
STRIPES, EVEN = COLUMN // 6, np.ones(900)


def noise(*shape):
    return np.random.default_rng(0).normal(size=(900, *shape))


def test_sure_regions_stay_whole_however_small_and_outliers_do_not_count():
    regions = np.where((ROW < 2) & (COLUMN < 2), 5, STRIPES)
    kinds = np.array([0, 1, 0, 2, 1, 2])[regions]
    values = 1e7 + 5.0 * kinds + noise()
    values[[100, 101]] = 1e30, np.nan
    found = group_regions(3, values, EVEN, np.tile(regions, (5, 1)), regions, GRAPH)
    assert adjusted_rand_score(kinds, found) == 1
    assert found[0] == 0


def test_unsure_regions_are_averaged_and_no_strip_lies_between_two_kinds():
    rng, kinds = np.random.default_rng(1), np.array([0, 2, 0, 1, 2])[STRIPES]
    draws = np.array([2 * STRIPES + (rng.integers(3, 27) < ROW) for _ in range(40)])
    found = group_regions(3, 3.0 * kinds + noise(), EVEN, draws, draws[0], GRAPH)
    assert adjusted_rand_score(kinds, found) > 0.95


def test_the_units_of_the_signals_do_not_matter():
    values = np.column_stack([STRIPES % 2 * 3.0, STRIPES == 2, EVEN]) + noise(3) * [1, 1, 0]
    for units in ([1, 1, 1], [1e-6, 1e6, 1]):
        found = group_regions(2, values * units, EVEN, STRIPES[None], STRIPES, GRAPH)
        np.testing.assert_array_equal(found, STRIPES % 2)


def test_more_kinds_than_regions_come_with_a_warning():
    one = np.zeros(900, int)
    with pytest.warns(ModelWarning, match="1 region, too few for 2 kinds"):
        found = group_regions(2, COLUMN + noise(), EVEN, one[None], one, GRAPH)
    assert adjusted_rand_score(COLUMN < 15, found) > 0.8


@pytest.mark.parametrize("k", [0, 901, 2.5, "3"])
def test_k_is_checked(k):
    with pytest.raises(InputError, match="k must"):
        group_regions(k, noise(), EVEN, STRIPES[None], STRIPES, GRAPH)
