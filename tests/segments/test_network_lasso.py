import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.metrics import adjusted_rand_score, roc_auc_score

from bscc_models import (
    ConvergenceWarning,
    Graph,
    InputError,
    InputWarning,
    NetworkLassoClassifier,
    NetworkLassoRegressor,
)
from bscc_models.segments.fusion import SegmentSettings, SegmentSolver
from bscc_models.segments.tuning import best_cutoff
from bscc_models.solvers.fusion.families import FAMILIES
from bscc_models.solvers.fusion.norms import column_norms
from bscc_models.studies.segment_methods import METHODS, run_method, score_method
from bscc_models.studies.segmentation import simulate_purchases

pytestmark = pytest.mark.filterwarnings("error::bscc_models.errors.ConvergenceWarning")

PLACE = ["x1", "x2"]
PEERS = {
    "logistic": LogisticRegression(C=np.inf, tol=1e-10),
    "gaussian": LinearRegression(),
    "poisson": PoissonRegressor(alpha=0, tol=1e-10),
}


def estimator(family, **settings):
    if family == "logistic":
        return NetworkLassoClassifier(PLACE, **settings)
    return NetworkLassoRegressor(PLACE, family=family, **settings)


def table(family, scenario="D2", n=200):
    data, rng = simulate_purchases(scenario, n, seed=0), np.random.default_rng(0)
    eta = 0.4 * (data.coef[:, 0] + data.coef[:, 1] * data.X["x3"].to_numpy())
    y = {
        "logistic": rng.binomial(1, expit(eta)),
        "gaussian": 50 + 10 * rng.normal(eta, 0.3),
        "poisson": rng.poisson(3 * np.exp(eta)),
    }
    return data.X.assign(x3=7 + 3 * data.X["x3"]), y[family], data.labels


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.filterwarnings("ignore::bscc_models.ModelWarning")
def test_admm_and_iwls_agree(family, adaptive):
    X, y, _ = table(family)
    admm, iwls = (
        estimator(
            family, alpha=0.5 if adaptive else 0.2, adaptive=adaptive, method=m, tol=1e-9
        ).fit(X, y)
        for m in ("admm", "iwls")
    )
    assert admm.objective_ == pytest.approx(iwls.objective_, rel=1e-4 if adaptive else 2e-9)
    assert np.abs(admm.coef_ - iwls.coef_).mean() < 1e-3 * np.abs(iwls.coef_).mean()
    assert adjusted_rand_score(admm.labels_, iwls.labels_) > 0.98


@pytest.mark.parametrize("method", ["admm", "iwls"])
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.filterwarnings("ignore:No rows were held out to check this")
@pytest.mark.filterwarnings("ignore:The coefficients seem to change gradually")
def test_limits_are_one_model_a_component_and_interpolation(family, method):
    for scenario in ("D2", "D1"):
        X, y, truth = table(family, scenario)
        model = estimator(family, alpha=1e8, method=method, n_neighbors=5).fit(X, y)
        assert model.n_clusters_ == (1 if scenario == "D2" else 2)
        for label, segment in model.segments_.iterrows():
            rows = model.labels_ == label
            peer = PEERS[family].fit(X[["x3"]][rows], y[rows])
            expected = np.r_[peer.intercept_, peer.coef_.ravel()]
            np.testing.assert_allclose(segment[["intercept", "x3"]], expected, rtol=5e-3)
            np.testing.assert_allclose(
                segment[["intercept_refit", "x3_refit"]], expected, rtol=1e-3
            )
    assert adjusted_rand_score(truth, model.labels_) == 1
    free = estimator(family, alpha=0.0, method=method).fit(X, y)
    assert free.n_clusters_ == len(y)
    np.testing.assert_allclose(free.predict(X), y, atol=0.02)


@pytest.mark.parametrize("method", ["admm", "iwls"])
@pytest.mark.parametrize("alpha", [0.0, 0.1, 1e6])
@pytest.mark.filterwarnings("ignore:No rows were held out to check this")
@pytest.mark.filterwarnings("ignore:The coefficients seem to change gradually")
def test_separable_labels_and_empty_counts_stay_finite(method, alpha):
    X = table("logistic", "D1", 80)[0]
    for y in (X["x3"] > 7, X["x1"] > 0):
        model = estimator("logistic", alpha=alpha, method=method).fit(X, y)
        assert np.isfinite(model.segments_).all(axis=None)
        assert np.abs(model.coef_).max() < 100
        assert model.score(X, y) == 1
    for counts in (np.zeros(80), np.where(X["x1"] > 0, 5000, 0)):
        model = estimator("poisson", alpha=alpha, method=method).fit(X, counts)
        np.testing.assert_allclose(model.predict(X)[counts == 0], 0, atol=0.02 + alpha / 1e6)


@pytest.mark.parametrize("seed", [1, 3, 7])
@pytest.mark.filterwarnings("ignore:No rows were held out to check this")
def test_iwls_survives_tying_nearly_separable_segments(seed):
    """Full Newton steps overshoot here, so this needs a line search that only ever descends."""
    rng = np.random.default_rng(seed)
    store = rng.integers(12, size=120)
    X = np.c_[store, rng.standard_t(2, size=(120, 2)), rng.random((120, 2)) < 0.05]
    y = rng.random(120) < np.r_[0.02, 0.98, rng.random(10)][store]
    settings = {"alpha": [0.003, 0.03][seed % 3], "n_neighbors": 3, "min_segment_size": 20}
    model = NetworkLassoClassifier([0], max_iter=2000, **settings).fit(X, y)
    assert model.objective_ < 120 * np.log(2)


@pytest.mark.filterwarnings("ignore:No rows were held out to check this")
def test_refit_standard_errors_are_those_of_least_squares():
    X, y, _ = table("gaussian")
    covariance = np.polyfit(X["x3"], y, 1, cov=True)[1]
    errors = estimator("gaussian", alpha=1e8).fit(X, y).segments_.filter(like="_se").iloc[0]
    np.testing.assert_allclose(errors, np.sqrt(np.diag(covariance))[::-1], rtol=1e-4)


@pytest.mark.filterwarnings("ignore:No rows were held out to check this")
@pytest.mark.filterwarnings("ignore:Too few rows for their coefficients to be rea")
def test_reweighting_is_em_and_spares_the_jump():
    X, y, _ = table("logistic")
    graph, marginal = Graph.knn(X[PLACE], 6), []
    for rounds in range(1, 5):
        settings = SegmentSettings("logistic", "iwls", rounds, 1e-4, True, 10_000)
        solver = SegmentSolver(X[["x3"]].to_numpy(), y, np.arange(len(y)), graph, settings)
        values, b = solver.solve(0.5, 1e-8).point.values, solver.jump_scale
        jumps = column_norms(solver.system.differences(values))
        marginal.append(solver.loss.value(values) + 0.5 * b * np.log1p(jumps / b).sum())
    assert (np.diff(marginal) < 0).all()
    X, y, truth = table("gaussian")
    slopes = 4 / 3 * np.array([2.5, -3.5])[truth]
    plain, adaptive = (
        estimator("gaussian", alpha=0.3, adaptive=a).fit(X, y) for a in (False, True)
    )
    error = [np.abs(model.coef_[:, 0] - slopes).mean() for model in (plain, adaptive)]
    assert error[1] < 0.6 * error[0]


@pytest.mark.filterwarnings("ignore:No rows were held out to check this")
@pytest.mark.filterwarnings("ignore:Too few rows for their coefficients to be rea")
def test_small_segments_are_fused_into_neighbours():
    X, y, _ = table("logistic")
    assert estimator("logistic", alpha=0.1).fit(X, y).segments_["size"].min() < 5
    model = estimator("logistic", alpha=0.1, min_segment_size=15).fit(X, y)
    assert model.segments_["size"].min() >= 15
    assert model.segments_["size"].is_monotonic_decreasing
    assert len(np.unique(model.coef_)) == model.n_clusters_ > 2


@pytest.mark.parametrize("given_graph", [False, True])
@pytest.mark.parametrize("family", ["logistic", "gaussian"])
@pytest.mark.filterwarnings("ignore::bscc_models.ModelWarning")
def test_no_fold_sees_its_test_rows(family, given_graph):
    X, y, _ = table(family, n=100)
    test, train = np.arange(20), np.arange(20, 100)
    settings = {"alpha": [0.3], "cv": [(train, test)], "ridge": 1e-4, "min_segment_size": 5}
    settings["graph"] = Graph.knn(X[PLACE], 5) if given_graph else None
    changed = np.r_[1 - y[test], y[train]]
    first, second = (estimator(family, **settings).fit(X, labels) for labels in (y, changed))
    np.testing.assert_array_equal(first.held_out_.predicted, second.held_out_.predicted)
    if not given_graph:  # nor their features: it is the fit of the training rows alone
        alone = estimator(family, alpha=0.3, min_segment_size=4).fit(X.iloc[train], y[train])
        assert np.abs(first.held_out_.predicted - alone._mean(X.iloc[test])).mean() < 0.01 * y.std()


@pytest.mark.slow
@pytest.mark.parametrize("scoring", ["deviance", "auc"])
def test_defaults_find_the_curved_border(scoring):
    train, test = simulate_purchases("D2", 2000, seed=1).split(0.25)
    model = NetworkLassoClassifier(PLACE, scoring=scoring, random_state=0).fit(train.X, train.y)
    best = roc_auc_score(test.y, test.coef[:, 0] + test.coef[:, 1] * test.X["x3"])
    assert roc_auc_score(test.y, model.predict_proba(test.X)[:, 1]) > best - 0.05
    assert adjusted_rand_score(test.labels, model.predict_segment(test.X)) > 0.6
    held = model.held_out_
    assert model.threshold_ == best_cutoff(train.y[held.rows], held.predicted)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_one_population_is_seldom_split():
    """Cross-validation is noisy, so this bounds a rate: at one in ten, 4 of 8 has chance 0.005."""
    X, noise = table("gaussian", n=100)[0], np.random.default_rng(0).normal(size=(8, 100))
    model = NetworkLassoRegressor(PLACE, random_state=0)
    assert sum(model.fit(X, X["x3"] + each).n_clusters_ > 1 for each in noise) < 4


def test_cutoff_maximises_sensitivity_plus_specificity():
    rng = np.random.default_rng(0)
    chances = rng.beta(1, 4, 300).round(2)
    y = rng.binomial(1, chances)

    def total(cut):
        return np.mean(chances[y == 1] >= cut) + np.mean(chances[y == 0] < cut)

    assert total(best_cutoff(y, chances)) == pytest.approx(max(map(total, chances)))


@pytest.mark.filterwarnings("ignore:No rows were held out to check this")
@pytest.mark.filterwarnings("ignore:The coefficients seem to change gradually")
def test_new_rows_take_their_neighbours_coefficients():
    X, y, _ = table("gaussian", "D1")
    model = estimator("gaussian", alpha=1e3).fit(X, y)
    new = pd.DataFrame({"x3": 1.0, "x2": 0.0, "x1": [-2.0, 2.0], "unused": "a"})
    at = [X["x1"].argmin(), X["x1"].argmax()]
    np.testing.assert_allclose(model.predict(new), model.intercept_[at] + model.coef_[at, 0])
    np.testing.assert_array_equal(model.predict_segment(new), model.labels_[at])
    rough = estimator("gaussian", alpha=0.01).fit(X, y)
    np.testing.assert_allclose(rough.predict_coef(X)[:, 1:], rough.coef_)


@pytest.mark.filterwarnings("ignore:No rows were held out to check this")
@pytest.mark.filterwarnings("ignore:Too few rows for their coefficients to be rea")
def test_a_graph_alone_answers_for_its_own_rows():
    X, y, _ = table("gaussian", n=60)
    rows = X[["x3"]].set_axis([f"r{i}" for i in range(60)])
    model = NetworkLassoRegressor(graph=Graph.knn(X[PLACE], 4), alpha=0.2).fit(rows, y)
    fitted = model.intercept_ + model.coef_[:, 0] * rows["x3"].to_numpy()
    np.testing.assert_allclose(model.predict(rows.iloc[::-3]), fitted[::-3])
    with pytest.raises(InputError, match="cannot place other rows"):
        model.predict([[1.0]])


@pytest.mark.filterwarnings("ignore:No rows were held out to check this")
@pytest.mark.filterwarnings("ignore:Too few rows for their coefficients to be rea")
def test_text_is_encoded_and_collinear_columns_change_nothing():
    X, y, _ = table("gaussian")
    shop = np.resize(["b", "a", "c"], 200)
    y = y + 5 * (shop == "c")
    model = estimator("gaussian", alpha=1.0).fit(X.assign(shop=shop), y)
    assert model.covariate_names_.tolist() == ["x3", "shop=b", "shop=c"]
    coded = X.assign(**{level: 1e9 * (shop == level) for level in "abc"}, size=14.62)
    by_hand = estimator("gaussian", alpha=1.0).fit(coded, y)
    np.testing.assert_allclose(
        model.predict(X.assign(shop=shop)), by_hand.predict(coded), rtol=1e-5
    )
    assert by_hand.segments_["size"].sum() == 200
    with pytest.warns(InputWarning, match="'z', which the fit never saw"):
        unseen = model.predict(X.assign(shop="z"))
    average = sum(np.mean(shop == s) * model.predict(X.assign(shop=s)) for s in "abc")
    np.testing.assert_allclose(unseen, average)


@pytest.mark.filterwarnings("ignore:No rows were held out to check this")
def test_rows_of_one_category_share_their_coefficients():
    X, y, truth = table("gaussian")
    store = np.where(truth == 0, np.resize(["p", "q"], 200), np.resize(["r", "s"], 200))
    model = NetworkLassoRegressor("store", alpha=10.0).fit(X[["x3"]].assign(store=store), y)
    assert model.graph_.n_nodes == 4
    assert adjusted_rand_score(truth, model.labels_) == 1


@pytest.mark.filterwarnings("ignore:No rows were held out to check this")
@pytest.mark.filterwarnings("ignore:Too few rows for their coefficients to be rea")
def test_bad_input_is_named():
    X, y, _ = table("logistic", n=120)
    typo = X.astype({"x3": object})
    typo.loc[3, "x3"] = "oops"
    for frame, labels, message in [
        (X, np.ones(120), "1 class"),
        (X, y[:5], "120 rows and y has 5"),
        (X.rename(columns={"x1": "X1"}), y, "'x1', which is no column"),
        (typo, y, "'oops' at row 3, column 'x3'"),
        (X.assign(x2=np.where(y, np.nan, 1.0)), y, "missing value"),
        (X.assign(name=[f"n{i}" for i in range(120)]), y, "'name' has 120 different values"),
    ]:
        with pytest.raises(InputError, match=message):
            estimator("logistic").fit(frame, labels)
    with pytest.raises(InputError, match="is a count"):
        estimator("poisson").fit(X, y - 0.5)
    with pytest.raises(InputError, match="improper"):
        estimator("logistic", method="gibbs", prior="horseshoe", formulation="paper").fit(X, y)
    for method in ("admm", "iwls"):
        with pytest.warns(ConvergenceWarning, match="limit of 3 iterations with a duality gap"):
            estimator("logistic", alpha=0.2, max_iter=3, method=method).fit(X, y)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Predictions for held")
def test_the_slides_methods_on_separate_blobs():
    train, test = simulate_purchases("D1", seed=0).split()
    scores = pd.DataFrame(
        {m: score_method(run_method(m, train, test), train, test) for m in METHODS}
    )
    assert scores.loc["n_clusters"].tolist() == [2, 1, 2, 2, 2, 2]
    assert scores.loc["auc"].drop("M2").min() > max(scores.loc["auc", "M2"] + 0.2, 0.85)
