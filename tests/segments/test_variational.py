"""The method "svi", as a user meets it."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

from bscc_models import NetworkLassoRegressor, load
from bscc_models.cli.app import run
from bscc_models.segments import variational
from tests.estimators.test_arviz import use_arviz
from tests.segments.test_forest import ETA, LEFT, X

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:Estimated shape parameter"),
    pytest.mark.filterwarnings("ignore::bscc_models.ModelWarning"),
]
SETTINGS = {"graph_features": ["u", "v"], "random_state": 0, "cv": 3}
Y = 100 + 10 * np.random.default_rng(1).normal(ETA, 0.4)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_intervals_are_nearly_the_samplers_and_are_stored(tmp_path):
    model = NetworkLassoRegressor(method="svi", **SETTINGS).fit(X, Y)
    exact = NetworkLassoRegressor(method="gibbs", num_chains=1, **SETTINGS).fit(X, Y)
    widths = [np.diff(each.coef_interval())[..., 0] for each in (model, exact)]
    assert abs(np.median(widths[0] / widths[1]) - 1) < 0.3
    assert np.median(abs(model.coef_ - exact.coef_) / widths[1]) < 0.1
    assert model.diagnostics_ is None
    assert model.checks_.set_index("check")["passed"]["last change of the guide"]

    restored = load(model.save(tmp_path / "m.nc"))
    np.testing.assert_array_equal(restored.predict_interval(X), model.predict_interval(X))
    assert "last change of the guide" in restored.report(tmp_path / "r.html").read_text()
    _, replicates, observed = use_arviz(restored)
    assert 3 < (replicates - observed).std() < 8


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_large_table_is_tuned_on_a_sample_and_every_row_is_labelled(monkeypatch, tmp_path):
    monkeypatch.setattr(variational, "TUNED_ROWS", 110)
    X.assign(y=Y).to_csv(tmp_path / "t.csv", index=False)
    options = "--response y --graph-features u,v --method svi --out"
    assert run(["segment", str(tmp_path / "t.csv"), *options.split(), str(tmp_path / "fit")]) == 0
    assert load(tmp_path / "fit").edge_penalties_ is None
    assert adjusted_rand_score(LEFT, pd.read_csv(tmp_path / "fit" / "labels.csv")["label"]) > 0.7


@pytest.mark.slow
@pytest.mark.parametrize("events", [pytest.param(0, marks=pytest.mark.exhaustive), 1])
def test_counts_with_hardly_an_event_do_not_break_the_ascent(events):
    rng = np.random.default_rng(0)
    X, exposure = rng.normal(size=(120, 3)), rng.uniform(5, 20, 120)
    model = NetworkLassoRegressor([0, 1], family="poisson", method="svi", random_state=0)
    model.fit(X, 1 * (np.arange(120) < events), exposure=exposure)
    lower, upper = exposure @ model.mean_interval(X)
    assert 0 <= lower < events + 0.1
    assert events < upper < 1e3
