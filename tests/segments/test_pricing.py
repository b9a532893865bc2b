import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, lambertw
from sklearn.linear_model import LogisticRegression

from bscc_models import InputError, InputWarning, NetworkLassoClassifier, load, optimal_prices
from bscc_models.cli.app import run


@pytest.fixture(scope="module")
def quotes():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"place": rng.uniform(size=400), "price": rng.uniform(2, 20, 400)})
    slope = np.where(X["place"] < 0.5, -0.8, -0.3)
    return X, rng.binomial(1, expit(5 + slope * X["price"]))


@pytest.mark.parametrize(
    "model",
    [
        NetworkLassoClassifier("place", alpha=1.0),
        NetworkLassoClassifier(["place", "price"], "price", alpha=1e3),  # price moves the row
        LogisticRegression(),
    ],
)
@pytest.mark.filterwarnings("ignore:No rows were held out to check this")
def test_prices_agree_with_brute_force(quotes, model):
    X, y = quotes
    rows, cost = X.iloc[:12], np.linspace(1, 4, 12)
    found = optimal_prices(model.fit(X, y), rows.assign(cost=cost), "price", "cost", (2, 25))
    grid = np.linspace(2, 25, 2301)
    every = rows.loc[rows.index.repeat(len(grid))].assign(price=np.tile(grid, 12))
    profit = (grid - cost[:, None]) * model.predict_proba(every)[:, 1].reshape(12, -1)
    np.testing.assert_allclose(found["expected_profit"], profit.max(axis=1), rtol=1e-4)
    np.testing.assert_allclose(found["price"], grid[profit.argmax(axis=1)], atol=0.01)
    assert not found[["on_bound", "wrong_sign"]].any(axis=None)


@pytest.mark.filterwarnings("ignore:No rows were held out to check this")
def test_prices_agree_with_lamberts_w_however_wide_the_bounds(quotes):
    X, y = quotes
    model = NetworkLassoClassifier("place", alpha=1.0).fit(X, y)
    a, b = model.intercept_, model.coef_[:, 0]
    exact = 3.0 - (1 + lambertw(np.exp(a + 3.0 * b - 1)).real) / b
    np.testing.assert_allclose(
        optimal_prices(model, X, "price", 3.0, (0, 1e6))["price"], exact, 1e-5
    )


@pytest.mark.filterwarnings("ignore:No rows were held out to check this")
def test_bounds_and_wrong_slopes_warn(quotes):
    X, y = quotes
    model = NetworkLassoClassifier("place", alpha=1.0).fit(X, y)
    with pytest.warns(InputWarning, match="sits on a bound"):
        capped = optimal_prices(model, X, "price", 1.0, (2, 8))
    np.testing.assert_array_equal(capped["on_bound"], capped["price"] == 8)
    assert 0.3 < capped["on_bound"].mean() < 0.7
    model.fit(X, 1 - y)
    with pytest.warns(InputWarning) as caught:
        perverse = optimal_prices(model, X, "price", 1.0, (2, 20))
    assert "wrong sign" in str(caught[0].message)
    assert perverse["wrong_sign"].all()
    for price, bounds, message in [("prize", (1, 2), "'price'"), ("price", (3, 2), "above")]:
        with pytest.raises(InputError, match=message):
            optimal_prices(model, X, price, 1.0, bounds)


@pytest.mark.slow
def test_segment_predict_and_price_commands(quotes, tmp_path, monkeypatch):
    X, y = quotes
    X = X.assign(shop=np.resize(["web", "$x^$"], len(X)))
    monkeypatch.chdir(tmp_path)
    X.assign(bought=np.where(y, "yes", "no")).to_csv("q.csv", index=False)
    for command in (
        "segment q.csv --response bought --graph-features place --alpha 2 --out fit",
        "predict fit q.csv --out new.csv",
        "price fit q.csv --price price --cost 1 --low 2 --high 25 --out prices.csv",
    ):
        assert run(command.split()) == 0
    model = load("fit")
    np.testing.assert_array_equal(pd.read_csv("fit/labels.csv")["label"], model.labels_)
    np.testing.assert_allclose(pd.read_csv("fit/segments.csv")["price"], model.segments_["price"])
    np.testing.assert_allclose(pd.read_csv("new.csv")["probability"], model.predict_proba(X)[:, 1])
    expected = optimal_prices(model, X, "price", 1.0, (2, 25))["price"]
    np.testing.assert_allclose(pd.read_csv("prices.csv")["price"], expected, rtol=1e-6)
    page = (tmp_path / "fit/report.html").read_text()
    assert all(title in page for title in ("Map of segments", "ROC on held-out", "Calibration"))
