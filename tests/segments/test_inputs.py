"""Weights, exposure, gaps, levels, dates and degrees in the network lasso's input."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import PoissonRegressor
from sklearn.metrics import adjusted_rand_score, r2_score
from sklearn.metrics.pairwise import haversine_distances

from bscc_models import (
    InputError,
    InputWarning,
    ModelWarning,
    NetworkLassoClassifier,
    NetworkLassoRegressor,
    load,
)
from samplers.network import network_problem

pytestmark = [
    pytest.mark.filterwarnings("ignore::bscc_models.ModelWarning"),
    pytest.mark.filterwarnings("error::bscc_models.ConvergenceWarning"),
]


def strip(n=120, seed=0):
    """A place u on a line, a slope that flips at ½, and an effect of z that does not."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"u": rng.random(n), "x": rng.normal(size=n), "z": rng.normal(size=n)})
    return X, np.where(X["u"] < 0.5, 1, -1) * X["x"].to_numpy() + 0.5 * X["z"].to_numpy(), rng


@pytest.mark.parametrize("family", ["gaussian", "poisson", "logistic"])
@pytest.mark.filterwarnings("ignore:Rows repeat")
def test_a_whole_weight_repeats_its_row_and_zero_drops_it(family):
    X, eta, rng = strip()
    y = {"gaussian": rng.normal(eta), "poisson": rng.poisson(np.exp(eta))}.get(
        family, rng.logistic(size=120) < eta
    )
    weights, settings = rng.integers(4, size=120), {"alpha": 1.0, "tol": 1e-10}
    model = NetworkLassoClassifier("u", **settings)
    if family != "logistic":
        model = NetworkLassoRegressor("u", family=family, **settings)
    repeated = model.fit(X.loc[X.index.repeat(weights)], y.repeat(weights))._mean(X)
    objective = model.objective_
    np.testing.assert_allclose(model.fit(X, y, weights)._mean(X), repeated, rtol=0.01, atol=0.01)
    assert model.objective_ == pytest.approx(objective, rel=1e-3)
    assert len(model.labels_) == 120


@pytest.mark.parametrize("method", ["iwls", "admm"])
@pytest.mark.filterwarnings("ignore:The data and exposure have the same row numbe")
def test_exposure_gives_rates_in_fitting_tuning_and_scoring(method):
    X, _, rng = strip()
    years = pd.Series(rng.uniform(0.1, 20, 120))
    counts = pd.Series(rng.poisson(years * np.exp(0.3 * X["x"])))
    peer = PoissonRegressor(alpha=0, tol=1e-10).fit(X[["x", "z"]], counts / years, years)
    model = NetworkLassoRegressor("u", family="poisson", alpha=[1e6], method=method, random_state=0)
    rates = model.fit(X, counts, exposure=years[::-1]).predict(X)
    np.testing.assert_allclose(rates, peer.predict(X[["x", "z"]]), rtol=1e-3)
    assert 0.6 < model.cv_results_["deviance"].min() < 1.6
    assert model.checks_["passed"].all()
    assert model.segments_["mean_response"][0] == pytest.approx(counts.sum() / years.sum())
    assert model.score(X, counts, exposure=years) == pytest.approx(r2_score(counts, years * rates))
    np.testing.assert_allclose(model.fit(X, counts / years, years).predict(X), rates)
    assert not model.fit(X, counts).checks_.set_index("check")["passed"]["dispersion"]


def test_bad_weights_and_exposures_are_named():
    X, y = strip()[0], np.ones(120)
    model = NetworkLassoRegressor("u", family="poisson", alpha=1e6)
    for given, message in [
        ({"exposure": np.r_[0, y[1:]]}, "Row 0 has 1 event but no exposure"),
        ({"exposure": -y}, "exposure is negative"),
        ({"sample_weight": 0 * y}, "Every value of sample_weight is zero"),
        ({"sample_weight": y[1:]}, "119 values"),
    ]:
        with pytest.raises(InputError, match=message):
            model.fit(X, y, **given)
    idle = np.r_[0, y[1:]]
    np.testing.assert_allclose(model.fit(X, idle, exposure=idle).predict(X), 1, rtol=1e-4)
    with pytest.raises(InputError, match="exposure is for counts"):
        model.set_params(family="gaussian").fit(X, y, exposure=y)


@pytest.mark.parametrize("method", ["iwls", "admm"])
def test_shared_coefficients_are_those_of_one_glm_with_interactions(method):
    X, eta, rng = strip(200)
    side = (X["u"] > 0.5).to_numpy()
    X["u"] += 10 * side  # two components, each of which a huge penalty fuses
    y = rng.poisson(3 * np.exp(eta / 2))
    model = NetworkLassoRegressor("u", family="poisson", alpha=1e6, shared="z", method=method)
    peer = PoissonRegressor(alpha=0, tol=1e-10).fit(np.c_[X["z"], X["x"], side, side * X["x"]], y)
    np.testing.assert_allclose(model.fit(X, y).coef_[:, 1], peer.coef_[0], rtol=2e-3)
    np.testing.assert_allclose(model.coef_[:, 0], peer.coef_[1] + side * peer.coef_[3], rtol=2e-3)


def test_a_background_leaves_the_penalised_segments_with_the_jump():
    X, eta, rng = strip(300)
    trend = 2 * np.sin(5 * X["u"].to_numpy())
    y, model = rng.normal(eta + trend, 0.3), NetworkLassoRegressor("u", alpha=0.5, shared="z")
    assert model.fit(X, y).n_clusters_ > 3
    model.set_params(background=True).fit(X, y)
    assert adjusted_rand_score(X["u"] < 0.5, model.labels_) > 0.9
    assert np.corrcoef(model.background_, trend)[0, 1] > 0.9


def test_segments_cut_from_a_smooth_trend_are_doubted():
    X, eta, rng = strip(200)
    model = NetworkLassoRegressor("u", alpha=[0.3], random_state=0)
    with pytest.warns(ModelWarning, match="may vary smoothly"):
        model.fit(X, rng.normal(6 * X["u"] + X["x"], 0.3))
    assert "smoothly" not in " ".join(model.fit(X, rng.normal(eta, 0.3)).verdict_.reasons)


def test_overfitted_predictions_fail_the_calibration_check():
    X, _, rng = strip()
    model = NetworkLassoRegressor("u", alpha=[1e-3], min_segment_size=1, ridge=1e-4, n_neighbors=1)
    with pytest.warns(ModelWarning, match="too extreme"):
        model.set_params(random_state=0).fit(X, rng.normal(size=120))


def test_missing_covariates_are_filled_in_with_a_note(tmp_path):
    X, _, rng = strip()
    X["plan"], gone = rng.choice(["a", "b", None], 120), np.arange(120) < 30
    y = np.where(gone, 5.0, X["x"]) + 2 * X["plan"].isna()
    X.loc[gone, "x"], X.loc[0, "z"] = np.nan, np.nan
    with pytest.warns(InputWarning, match=r"x \(30\), z \(1\)"):
        model = NetworkLassoRegressor("u", alpha=1e6).fit(X, y)
    names = ["x", "z", "plan=b", "plan=(missing)", "x=(missing)"]
    assert model.covariate_names_.tolist() == names
    with pytest.warns(InputWarning, match="missing"):
        np.testing.assert_allclose(load(model.save(tmp_path / "m.nc")).predict(X), y, atol=1e-3)


@pytest.mark.filterwarnings("ignore:y is only ever")
def test_declared_levels_match_however_they_are_written():
    X, _, rng = strip()
    X["rooms"] = rng.integers(1, 4, 120)
    y = 3.0 * (X["rooms"] == 2)
    model = NetworkLassoRegressor("u", alpha=1e6, categorical="rooms").fit(X, y)
    np.testing.assert_allclose(model.predict(X.astype({"rooms": float})), y, atol=1e-3)


def test_dates_order_the_rows_that_they_place():
    X, _, rng = strip()
    days = rng.permutation(120)
    X["u"] = (pd.Timestamp("2021-03-01") + pd.to_timedelta(days, "D")).strftime("%d %b %Y")
    model = NetworkLassoRegressor("u", alpha=1.0).fit(X, np.where(days < 50, 2, -2) + X["x"])
    assert adjusted_rand_score(days < 50, model.labels_) == 1


def test_degrees_get_neighbours_on_the_globe_in_fit_folds_and_predict():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"lat": rng.uniform(70, 80, 80), "lon": rng.uniform(-10, 10, 80) % 360 - 180})
    y, nearest = rng.normal(size=80), haversine_distances(np.radians(X))[70:, :70].argmin(axis=1)
    folds = [(np.arange(70), np.arange(70, 80))]
    settings = {"alpha": [0.0], "n_neighbors": 1, "ridge": 1e-6, "min_segment_size": 1}
    model = NetworkLassoRegressor(["lat", "lon"], cv=folds, **settings)
    with pytest.warns(InputWarning, match="on the globe"):
        np.testing.assert_allclose(model.fit(X, y).held_out_.predicted, y[nearest], atol=0.1)
    model.set_params(alpha=0.0, metric="haversine").fit(X[:70], y[:70])
    np.testing.assert_allclose(model.predict(X[70:]), y[nearest], atol=0.01)
    flat = model.set_params(metric="euclidean").fit(X[:70], y[:70]).predict(X[70:])
    assert np.abs(flat - y[nearest]).max() > 0.1


@pytest.mark.parametrize("seed", range(4))
def test_a_classifier_without_skill_does_not_flag_most_rows(seed):
    X, _, rng = strip(200, seed)
    y = rng.permutation(200) < 8
    model = NetworkLassoClassifier("u", alpha=[100.0], random_state=0).fit(X, y)
    assert model.predict(X).mean() < 0.5
    assert model.predict(X).any() or "no better than chance" in " ".join(model.verdict_.reasons)


@pytest.mark.parametrize("edges", [[[0, 1], [1, 0]], [[0, 1], [1, 2], [0, 1]], [[1, 1]]])
def test_a_problem_refuses_repeated_edges_and_loops(edges):
    with pytest.raises(ValueError, match="List each pair of different nodes once"):
        network_problem(np.ones((3, 1)), [0, 1, 0], edges)
