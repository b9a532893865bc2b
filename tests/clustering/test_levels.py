"""The number of clusters, the levels, the outliers, and what the draws say of them."""

import numpy as np
import pytest
from scipy import sparse
from scipy.cluster.hierarchy import cut_tree, linkage
from scipy.spatial.distance import squareform
from sklearn.metrics import adjusted_rand_score

from bscc_models import BayesianConvexClustering, Graph, InputError, ModelWarning
from bscc_models.clustering.consensus.evidence import valley
from bscc_models.clustering.consensus.tree import fusion_tree
from bscc_models.clustering.models.spectrum import Decomposed, Local
from bscc_models.clustering.report.level_tree import split_support

pytestmark = pytest.mark.filterwarnings("ignore::bscc_models.ModelWarning")


def groups(centres, size=40, seed=0):
    labels = np.arange(size * len(centres)) % len(centres)
    points = np.array(centres, dtype=float)[labels]
    return points + np.random.default_rng(seed).normal(size=points.shape), labels


def fit(X, *args, **settings):
    return BayesianConvexClustering(*args, method="map", **settings).fit(X)


@pytest.fixture(scope="module")
def nested():
    """Four groups five standard deviations apart, and a fifth far away."""
    X, labels = groups([(0, 0), (5, 0), (0, 5), (5, 5), (60, 60)])
    return fit(X), labels


@pytest.fixture(scope="module")
def doubtful():
    return fit(groups([(0, 0), (2.8, 0), (20, 0)])[0])


def test_a_distant_group_does_not_hide_the_others(nested):
    model, labels = nested
    assert model.n_clusters_ == model.resolutions_["n_clusters"][0] == 5
    assert adjusted_rand_score(labels, model.labels_) > 0.9
    assert model.verdict_.level == "good"
    assert not model.outliers_.any()


def test_the_coarser_level_is_listed_and_any_level_can_be_had(nested):
    model, labels = nested
    assert 2 in model.resolutions_["n_clusters"].to_numpy()
    assert model.resolutions_["support"].is_monotonic_decreasing
    np.testing.assert_array_equal(model.labels_at(2), labels == 4)
    np.testing.assert_array_equal(model.labels_at(5), model.labels_)
    assert split_support(model, model.labels_at(2), np.arange(2)) == 1
    untried = model.levels_["n_clusters"].max() + 1
    assert set(model.labels_at(untried)) == set(range(untried))
    with pytest.raises(InputError, match="from 1 to 200"):
        model.labels_at(201)


def test_every_summary_comes_from_the_same_draws(doubtful):
    draws, chances = doubtful.partition_draws(), doubtful.n_clusters_probabilities_
    counts = np.array([len(set(draw)) for draw in draws])
    assert chances.to_dict() == pytest.approx({k: np.mean(counts == k) for k in set(counts)})
    assert chances.idxmax() == doubtful.n_clusters_
    assert min(chances[2], chances[3]) > 0.03
    together = (draws[:, :, None] == draws[:, None]).mean(axis=0)
    np.testing.assert_allclose(doubtful.co_clustering(), together)
    np.testing.assert_allclose(doubtful.co_clustering([5, 1]), together[np.ix_([5, 1], [5, 1])])
    assert doubtful.selection_probabilities_[0] == 1


def test_a_number_that_the_data_do_not_favour_is_warned_of():
    X, _ = groups([(0, 0), (9, 0), (0, 9)])
    with pytest.warns(ModelWarning, match="favour 3 clusters"):
        model = fit(X, 6)
    assert model.n_clusters_probabilities_.to_dict() == {6: 1}
    assert model.verdict_.level != "good"


@pytest.mark.parametrize("k", [None, 2])
def test_outliers_take_no_cluster_and_are_reported(k):
    X, labels = groups([(0, 0), (7, 0)], 100)
    model = fit(np.vstack([X, [(60, 60), (61, 60), (-40, 30)]]), k)
    assert model.n_clusters_ == 2
    assert adjusted_rand_score(labels, model.labels_[:200]) > 0.95
    np.testing.assert_array_equal(np.flatnonzero(model.outliers_), [200, 201, 202])
    assert "3 outliers" in " ".join(model._story().answer)


def test_a_tiny_group_is_a_cluster_unless_it_would_crowd_out_a_large_one():
    X, labels = groups([(0, 0), (8, 0)], 100)
    X = np.vstack([X, groups([(60, 60)], 9)[0]])
    assert fit(X, 3).labels_[200:].tolist() == [2] * 9
    model = fit(X, 2)
    assert adjusted_rand_score(labels, model.labels_[:200]) > 0.95
    assert model.outliers_[200:].all()


@pytest.mark.parametrize("kind", ["correlated", "skewed", "copies", "line"])
def test_a_single_cloud_is_one_cluster(kind):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(150, 1)) + rng.normal(size=(150, 4))
    tables = {"correlated": X, "skewed": np.exp(X / 2), "copies": X[:40].repeat(12, 0)}
    assert fit(tables.get(kind, X[:, :1])).n_clusters_ == 1


def test_rows_beyond_the_bags_follow_their_neighbours(monkeypatch):
    monkeypatch.setattr("bscc_models.clustering.consensus.source._MOST_SHAPE_ROWS", 90)
    X, labels = groups([(0, 0), (9, 0), (0, 9)], 100)
    model = fit(X)
    assert adjusted_rand_score(labels, model.labels_) == 1
    assert np.median([adjusted_rand_score(labels, d) for d in model.partition_draws()[::20]]) == 1


def test_the_fusion_tree_is_average_linkage_where_all_degrees_are_equal():
    weights = squareform(np.random.default_rng(0).random(190) ** 6)
    for _ in range(300):
        weights /= np.sqrt(np.outer(weights.sum(axis=0), weights.sum(axis=0)))
    tree = fusion_tree(sparse.csr_array(weights), np.zeros((20, 1)))
    expected = cut_tree(linkage(1 - squareform(weights, checks=False), "average"))
    for count in range(1, 21):
        assert adjusted_rand_score(expected[:, 20 - count], tree.cut(count, 1)) == 1


def test_local_leverages_are_just_below_the_true_ones():
    X = np.random.default_rng(0).normal(size=(80, 5))
    graph = Graph.knn(X, 8)
    w, v = np.random.default_rng(1).lognormal(size=graph.n_edges), np.full(5, 1e-7)
    ratios = Local(X, graph, w).exponents(v)[0] / Decomposed(X, graph, w).exponents(v)[0]
    assert 0.6 < ratios.min() <= ratios.max() <= 1


def test_a_valley_is_scored_in_standard_errors():
    rng = np.random.default_rng(0)
    even = [np.sort(rng.uniform(size=(400, 1)), axis=0) for _ in range(200)]
    scores = [valley(each[:200], each[200:]) for each in even]
    assert abs(np.mean(scores)) < 0.6 < np.std(scores) < 1.2
    assert valley(*np.split(np.sort(rng.normal(size=(2000, 1)), axis=0), 2)) < 0
    assert valley(rng.normal(size=(200, 1)), rng.normal(5, size=(200, 1))) > 5
