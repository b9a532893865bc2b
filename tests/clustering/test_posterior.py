"""What the sparse mixture decides, and the views and read-outs beside it."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

from benchmarks.cluster_simulator import across_a_factor, sparse_design
from bscc_models import BayesianConvexClustering, InputError, ModelWarning, load
from bscc_models.cli import run
from bscc_models.clustering.models.sparse import misfit

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::bscc_models.ModelWarning"),
    pytest.mark.xdist_group("sampled clustering"),  # whose programs these share
]


def fit(X, *args, **settings):
    return BayesianConvexClustering(*args, method="map", standardize=True, **settings).fit(X)


def blobs(size=20):
    labels = np.arange(3 * size) % 3
    X = np.random.default_rng(0).normal(size=(3 * size, 6))
    X[:, :2] += np.array([[0, 0], [9, 0], [0, 30]])[labels]
    return pd.DataFrame(X, columns=list("abcdef")), labels


def test_clusters_in_a_few_of_many_columns_are_found_and_the_prior_matters():
    tables = [sparse_design((60, 250, 10, 0.8, 2), np.random.default_rng(s)) for s in range(3)]
    fits = [fit(table.X) for table in tables]
    scores = [adjusted_rand_score(t.labels, m.labels_) for t, m in zip(tables, fits, strict=True)]
    assert np.mean(scores) > 0.85
    assert np.mean([model.selected_features_[:10] for model in fits]) > 0.85
    assert np.mean([model.selected_features_[10:] for model in fits]) < 0.01
    assert min(model.posterior_weight_ for model in fits) > 0.5
    other = fit(tables[0].X, feature_prior="laplace")
    assert np.abs(other.selection_probabilities_ - fits[0].selection_probabilities_).max() > 0.05


def test_the_check_of_fit_is_zero_for_the_model_and_not_for_dependent_noise():
    rng, labels, every = np.random.default_rng(0), np.arange(300) % 2, np.ones(8, bool)
    noise, centres = rng.normal(size=(300, 8)), 5.0 * labels[:, None]
    assert misfit(centres + noise, labels, every) == pytest.approx(0, abs=0.03)
    assert misfit(centres + noise + rng.normal(size=(300, 1)), labels, every) > 0.8


def test_groups_across_a_common_factor_are_found_and_new_rows_join_them():
    _, X, labels = across_a_factor(np.random.default_rng(0), n=300)
    model = fit(X[:240], 4)
    assert adjusted_rand_score(labels[:240], model.labels_) > 0.9
    assert adjusted_rand_score(labels[240:], model.predict(X[240:])) > 0.85


def test_slices_of_one_gradient_are_called_so():
    rng = np.random.default_rng(0)
    with pytest.warns(ModelWarning, match="slices of one gradient"):
        model = fit(3 * rng.normal(size=(200, 1)) + rng.normal(size=(200, 6)), 3)
    assert model.verdict_.level != "good"


@pytest.mark.parametrize("size", [4, 14])
def test_small_groups_are_preferred_to_arcs_of_a_ring(size):
    rng = np.random.default_rng(0)
    ring, groups = np.exp(2j * np.pi * rng.random(220)), np.repeat([4 + 4j, 4 - 4j], size)
    points = np.r_[ring, groups]
    X = np.column_stack([points.real, points.imag]) + 0.05 * rng.normal(size=(len(points), 2))
    labels = np.repeat([0, 1, 2], [220, size, size])
    assert adjusted_rand_score(labels, fit(X, 3).labels_) == 1


@pytest.mark.parametrize("prior", ["horseshoe", "laplace", "neg", "dirichlet_laplace"])
def test_the_papers_read_out_gives_plain_clusters_and_their_columns(prior):
    X, labels = blobs()
    found, selected = fit(X, 3, prior=prior, feature_prior=prior).fused_read_out()
    assert adjusted_rand_score(labels, found) == 1
    assert selected.tolist() == [True] * 2 + [False] * 4


def test_profiles_and_predictions_at_any_level():
    X, labels = blobs()
    X.iloc[0, 3] = np.nan
    model = fit(X)
    profiles = model.cluster_profiles_
    assert profiles.pop("n_rows").tolist() == [20] * 3
    np.testing.assert_allclose(profiles, X.groupby(model.labels_).mean())
    other = model.profile(
        pd.DataFrame({"kind": np.array(list("xyz"))[labels], "id": map(str, X.a)})
    )
    assert list(other) == ["n_rows", "kind=x", "kind=y", "kind=z"]
    assert sorted(other["kind=x"]) == [0, 0, 1]
    np.testing.assert_array_equal(model.predict(X, n_clusters=2), model.labels_at(2))
    assert model.predict_proba(X, n_clusters=4).shape == (60, 4)
    with pytest.raises(InputError, match="the 60 fitted rows"):
        model.profile(X[:5])


def test_the_command_tabulates_what_was_left_out_and_predicts_at_a_level(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X, labels = blobs()
    X.assign(kind=np.array(list("xyz"))[labels], year=2000 + labels).to_csv("t.csv", index=False)
    assert run(["cluster", "t.csv", "--ignore", "year", "--method", "map", "--out", "out"]) == 0
    assert list(pd.read_csv("out/profiles.csv")) == ["cluster", "n_rows", *X]
    others = pd.read_csv("out/left_out.csv").sort_values("year")
    np.testing.assert_array_equal(others[["kind=x", "kind=y", "kind=z"]], np.eye(3))
    assert "Columns that were left out" in load("out").report("again.html").read_text("utf-8")
    assert run(["predict", "out", "t.csv", "--clusters", "2", "--out", "p.csv"]) == 0
    assert pd.read_csv("p.csv")["label"].tolist() == load("out").labels_at(2).tolist()
