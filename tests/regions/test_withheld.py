"""Values that were withheld for being small are never passed off as missing at random."""

import numpy as np
import pandas as pd
import pytest

import bscc_models as bm
from bscc_models.posterior.small_values import SMALL_VALUES, absent_below, small_values_check
from tests.cases import SHORT

pytestmark = pytest.mark.filterwarnings("ignore::bscc_models.errors.ModelWarning")


@pytest.mark.parametrize("share", [0.1, 0.9])
@pytest.mark.parametrize("word", ["Suppressed", "<5", "ND", "< 0.01", "<LOD", "*", "1-4", "bdl"])
def test_the_message_names_the_cause_and_does_not_advise_emptying(word, share, tmp_path):
    cells = [word if k < 200 * share else k for k in range(200)]
    frame = pd.DataFrame({"deaths": cells, "u": np.arange(200) ** 2})
    frame.to_csv(tmp_path / "a.csv", index=False)
    for attempt in (
        lambda: bm.read_table(tmp_path / "a.csv").features(allow_missing=True),
        lambda: bm.TLoHoDenoiser().fit(frame["deaths"]),
        lambda: bm.BayesianConvexClustering().fit(frame),
        lambda: bm.NetworkLassoRegressor(["u"]).fit(frame[["u"]], frame["deaths"]),
    ):
        with pytest.raises(bm.InputError, match="withheld") as caught:
            attempt()
        assert "empty it" not in str(caught.value)


def passes(model):
    return model.checks_.set_index("check").loc[SMALL_VALUES, "passed"]


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "gaussian"])
def test_a_map_without_its_small_values_fails_a_check_and_one_with_random_gaps_does_not(family):
    rng = np.random.default_rng(0)
    y = 1.0 * rng.poisson(8, (20, 20)) if family == "poisson" else rng.normal(8, 3, (20, 20))
    model = bm.TLoHoDenoiser(family=family, **SHORT)
    assert passes(model.fit(np.where(rng.random(y.shape) < 0.3, np.nan, y)))
    assert not passes(model.fit(np.where(y < 7, np.nan, y)))
    assert model.verdict_.level != "good"


def test_rows_dropped_for_their_small_counts_fail_it_in_segments():
    rng = np.random.default_rng(0)
    X, y = rng.uniform(size=(400, 2)), rng.poisson(5, 400)
    model = bm.NetworkLassoRegressor([0], family="poisson", alpha=[100.0], random_state=0)
    assert passes(model.fit(X, y))
    assert not passes(model.fit(X[y >= 5], y[y >= 5]))


def test_zeros_that_are_shown_do_not_hide_the_gap_above_them():
    y, *replicates = np.random.default_rng(0).poisson(3, (21, 200))
    shown = (y == 0) | (y >= 5)
    absent = absent_below(y[shown], np.array(replicates)[:, shown], True)
    assert absent[1] == 5
    assert not small_values_check(absent, int(np.sum(~shown)), True).passed
