"""Chains go on after saving as if they had never stopped, and each result has its own status."""

import copy

import numpy as np
import pytest
import xarray as xr
from sklearn.base import clone

import bscc_models as bm
from bscc_models.posterior.diagnostics import diagnose
from tests.cases import case, fitted, signal

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bscc_models.ModelWarning")]
FITS = [
    ("BayesianConvexClustering", {}),
    ("TLoHoRegressor", {}),
    ("TLoHoDenoiser", {}),
    ("NetworkLassoRegressor", {}),
    ("SoftThresholdedGPRegressor", {}),
    pytest.param("TLoHoDenoiser", {"noise": "correlated"}, marks=pytest.mark.exhaustive),
    pytest.param(
        "NetworkLassoRegressor", {"method": "forest", "cv": None}, marks=pytest.mark.exhaustive
    ),
]


@pytest.mark.parametrize(("name", "arguments"), FITS)
def test_a_loaded_fit_goes_on_with_the_draws_of_one_longer_run(name, arguments, tmp_path):
    problem = case(name)
    problem.model.set_params(thinning=1, num_samples=40, **arguments)
    continued = bm.load(problem.fit().save(tmp_path / "model.nc")).sample_more(30)
    whole = problem._replace(model=clone(problem.model).set_params(num_samples=70)).fit()
    assert continued.num_samples_ == whole.num_samples_ == 70
    xr.testing.assert_allclose(*(m.idata_["posterior"].to_dataset() for m in (continued, whole)))
    np.testing.assert_allclose(problem.answer(continued), problem.answer(whole), 1e-6)


def test_a_default_run_stops_once_it_is_good_and_repeats_with_its_seed():
    model = case("TLoHoDenoiser").model.set_params(num_chains=4, num_samples=None)
    first, second = (clone(model).fit(signal()[1]) for _ in range(2))
    assert first.reliability_.set_index("result").loc["signal", "r_hat"] <= 1.01
    np.testing.assert_array_equal(first.signal_, second.signal_)
    assert second.sample_more().num_samples_ >= 2 * first.num_samples_


def test_a_fit_that_kept_no_chains_gets_new_ones_and_says_so():
    model = copy.deepcopy(fitted("TLoHoDenoiser"))
    del model._chains
    with pytest.warns(bm.ModelWarning, match="cannot be taken up"):
        assert model.sample_more(20).num_samples_ == 120
    with pytest.raises(bm.InputError, match="num_samples"):
        model.sample_more(0)


@pytest.mark.parametrize(("site", "level"), [("n_clusters", "fair"), ("node_value", "poor")])
def test_only_a_main_result_that_has_not_mixed_makes_the_verdict_poor(site, level):
    model, rng = copy.deepcopy(fitted("TLoHoDenoiser")), np.random.default_rng(0)
    draws = {name: rng.normal(size=(4, 500)) for name in ("n_clusters", "node_value")}
    draws[site][0] += 5
    posterior = xr.Dataset({name: (("chain", "draw"), each) for name, each in draws.items()})
    model.diagnostics_ = diagnose(xr.DataTree.from_dict({"posterior": posterior}))
    status = model.reliability_.set_index("result")["status"]
    assert (status["signal"] == "poor") == (site == "node_value")
    assert (status == "poor").any()
    assert model.verdict_.level == level
    assert "sample_more" in " ".join(model.verdict_.reasons)
