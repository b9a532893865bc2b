"""Rows of no weight, rows unlike any, odd levels, and responses of the wrong kind."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import KFold

import bscc_models as bm
from bscc_models.cli import run
from bscc_models.estimators.encoding import Encoding
from bscc_models.estimators.novelty import novelty
from bscc_models.regions.hierarchies import arrange
from bscc_models.regions.observed import read_signal
from tests.cases import NAMES, SHORT, case, fitted, quotes

pytestmark = pytest.mark.filterwarnings("ignore::bscc_models.errors.ModelWarning")
PLACE = ["east", "north"]
IDLE = np.arange(60) % 10 == 0


def shops(binary=False):
    X, y = quotes(binary)
    return X.assign(shop=np.tile(["mall", "web", "web"], 20)), y


def spoiled(data, placeholder):
    data = data.astype(object)
    data.loc[IDLE] = placeholder
    return data


@pytest.mark.parametrize("placeholder", [9999999, -1, np.nan, np.inf, "unknown"])
@pytest.mark.parametrize("binary", [False, True])
def test_rows_of_no_weight_are_as_if_absent_whatever_they_hold(placeholder, binary, tmp_path):
    (X, y), kind = shops(binary), bm.NetworkLassoClassifier if binary else bm.NetworkLassoRegressor
    without = kind(PLACE, alpha=[0.3, 3], random_state=0).fit(X[~IDLE], y[~IDLE])
    model = kind(PLACE, alpha=[0.3, 3], random_state=0)
    model.fit(spoiled(X, placeholder), spoiled(y, placeholder), 1.0 * ~IDLE)
    assert model.coef_.shape == (60, 2)
    np.testing.assert_allclose(model.coef_[~IDLE], without.coef_, atol=1e-6)
    np.testing.assert_allclose(model._mean(X), without._mean(X), atol=1e-6)
    pd.testing.assert_frame_equal(model.checks_, without.checks_, atol=1e-4)
    assert model.segments_["size"].tolist() == without.segments_["size"].tolist()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gibbs", "svi", "forest"])
@pytest.mark.exhaustive
def test_they_change_no_draw_and_take_their_neighbours_segment(method, tmp_path):
    (X, y), model = shops(), bm.NetworkLassoRegressor(PLACE, method=method, alpha=1.0, **SHORT)
    without = model.fit(X[~IDLE], y[~IDLE]).coef_interval()
    model.fit(X.assign(price=spoiled(X["price"], 999999)), spoiled(y, np.nan), 1.0 * ~IDLE)
    np.testing.assert_allclose(model.coef_interval()[~IDLE], without, rtol=1e-6)
    np.testing.assert_array_equal(model.labels_[IDLE], model.labels_[np.roll(IDLE, 1)])
    assert model.to_arviz().log_likelihood["y"].shape[-1] == 54
    assert "54 rows" in model.report(tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize("features", [PLACE, None])
def test_on_a_given_graph_and_given_folds_they_stay_as_empty_nodes(features):
    (X, y), weights = shops(), 1.0 * ~IDLE
    graph = bm.Graph.knn(X[PLACE].to_numpy(), 5)
    model = bm.NetworkLassoRegressor(features, ["price"], graph=graph, alpha=[1.0], cv=KFold(3))
    clean = model.fit(X, y, weights).predict(X), model.held_out_.predicted
    model.fit(spoiled(X, 1e7), spoiled(y, 1e7), weights)
    np.testing.assert_allclose(model.predict(X), clean[0])
    np.testing.assert_allclose(model.held_out_.predicted, clean[1])
    assert sorted(model.held_out_.rows) == np.flatnonzero(~IDLE).tolist()


def test_the_command_reads_past_their_placeholders(tmp_path):
    X, y = shops(binary=True)
    table = X.assign(price=spoiled(X["price"], "n.a."), y=spoiled(y, ""), w=1 * ~IDLE)
    options = ["--response", "y", "--graph-features", "east,north", "--weight", "w", "--alpha", 1]
    for name, rows in (("all", table), ("some", table[~IDLE])):
        rows.to_csv(tmp_path / f"{name}.csv", index=False)
        assert run(["segment", tmp_path / f"{name}.csv", *options, "--out", tmp_path / name]) == 0
    whole, part = bm.load(tmp_path / "all"), bm.load(tmp_path / "some")
    np.testing.assert_allclose(whole.coef_[~IDLE], part.coef_, atol=1e-6)
    assert len(pd.read_csv(tmp_path / "all" / "labels.csv")) == 60


@pytest.mark.parametrize("placeholder", [-999, np.inf, "unknown"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_denoiser_reads_nothing_at_a_node_of_exposure_0(placeholder, family):
    X, y = shops()[0][["price", "shop"]], pd.Series(np.arange(60.0) % 10, shops()[0].index)
    if (family, placeholder) == ("poisson", np.inf):
        placeholder = np.nan  # events without exposure are refused
    clean, dirty = (
        arrange(read_signal(*data, None, family), family, 1.0)[0]
        for data in (
            (y, 1.0 * ~IDLE, X),
            (spoiled(y, placeholder), 1.0 * ~IDLE, spoiled(X, placeholder)),
        )
    )
    np.testing.assert_array_equal(clean.y, dirty.y)
    np.testing.assert_allclose(clean.covariates[~IDLE], dirty.covariates[~IDLE])
    np.testing.assert_allclose(clean.covariate_scales, dirty.covariate_scales)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in NAMES if name != "TLoHoDenoiser"])
def test_a_row_in_the_wrong_units_is_warned_of_and_a_usual_one_is_not(name):
    model, X = fitted(name), case(name).X
    with warnings.catch_warnings(action="error", category=bm.InputWarning):
        model.predict(X + 0.3)
    with pytest.warns(bm.InputWarning, match=r"1 row \('002'\) is unlike any"):
        model.predict(X.mul(np.where(X.index == "002", 100, 1), axis=0))


@pytest.mark.parametrize("p", [1, 3, 500])
def test_novelty_tells_one_wrong_column_from_chance(p):
    old, new = np.random.default_rng(0).normal(5, 1, size=(2, 200, p))
    new[0, 0], new[1], new[2, -1] = 1000 * new[0, 0], np.nan, np.nan
    scores = novelty(old, new)
    assert scores[0] > 0.99
    assert 0 <= scores[1:].min() <= scores[1:].max() < 0.5


def test_a_clustering_gives_the_novelty_of_rows():
    X = case("ConvexClustering").X
    model = bm.BayesianConvexClustering(method="map").fit(X)
    assert model.novelty(X).max() < 0.01 < 0.99 < model.novelty(100 * X).min()


@pytest.mark.parametrize("slip", ["Sunny", "sun ny", "SUNNY"])
@pytest.mark.slow
def test_a_slip_in_a_level_is_named_and_is_not_the_reference(slip):
    frame = pd.DataFrame({"sky": 20 * ["sunny", "wet"] + [slip], "u": np.arange(41.0)})
    with pytest.warns(bm.InputWarning, match=f"'{slip}' and 'sunny'"):
        assert Encoding.of(frame, ["sky"], baseline=True).baselines == {"sky": "sunny"}
    with pytest.warns(bm.InputWarning, match=f"'{slip}' and 'sunny'"):
        bm.BayesianConvexClustering(method="map").fit(frame)


def test_a_yes_or_no_is_not_taken_for_a_measurement_in_silence():
    X, y = quotes(binary=True)
    for model in (bm.GraphFusedLasso(), bm.NetworkLassoRegressor(PLACE, alpha=1.0)):
        with pytest.warns(bm.InputWarning, match="only ever 0 or 1.*classifier"):
            model.fit(X, y == "yes")
    with pytest.warns(bm.InputWarning, match="family='binomial'"):
        read_signal(y == "yes", None, None, None, "gaussian")


def test_an_array_that_may_be_a_colour_image_is_not_a_volume_in_silence():
    pixels = np.random.default_rng(0).normal(size=(6, 5, 3))
    with pytest.warns(bm.InputWarning, match="fitted as a volume"):
        assert read_signal(pixels, None, None, None, "gaussian").y.shape == (90,)
    assert read_signal(pixels, None, None, bm.Graph.lattice(6, 5), "gaussian").y.shape == (30, 3)


def test_an_offset_changes_no_edge_that_joins_components():
    X = np.random.default_rng(0).normal(size=(90, 20)) + 20 * np.eye(3, 20).repeat(30, axis=0)
    plain, moved = (bm.ConvexClustering(gamma=1.0).fit(X + offset) for offset in (0, 1e9))
    np.testing.assert_array_equal(plain.graph_.edges, moved.graph_.edges)
