import numpy as np
import pytest
from scipy.cluster import hierarchy
from sklearn.datasets import make_blobs, make_moons
from sklearn.metrics import adjusted_rand_score

from bscc_models import ConvergenceWarning, ConvexClustering, Graph, InputError, InputWarning
from bscc_models.solvers.fusion import edges

pytestmark = pytest.mark.filterwarnings("error::bscc_models.errors.ConvergenceWarning")


@pytest.fixture(scope="module")
def blobs():
    return make_blobs(60, centers=[[0, 0], [6, 0], [0, 9]], cluster_std=0.6, random_state=0)


def test_two_points_fuse_at_half_their_distance():
    X, graph = [[0.0, 0.0], [3.0, 4.0]], Graph.chain(2)
    apart = ConvexClustering(2.49, graph=graph, tol=1e-12).fit(X)
    np.testing.assert_allclose(apart.centers_[0], 2.49 * np.array([0.6, 0.8]), atol=1e-5)
    assert (apart.n_clusters_, ConvexClustering(2.51, graph=graph).fit(X).n_clusters_) == (2, 1)


@pytest.mark.parametrize("norm", [1, 2, np.inf])
@pytest.mark.filterwarnings("ignore:Most clusters are single rows")
def test_limits_are_the_data_and_the_component_means(blobs, norm):
    X, labels = blobs
    free = ConvexClustering(0.0, norm=norm).fit(np.vstack([X, X[:5]]))
    np.testing.assert_allclose(free.centers_[:60], X, atol=1e-12)
    assert free.n_clusters_ == 60
    fused = ConvexClustering(1e9, norm=norm, connect=False).fit(X)
    means = np.array([X[labels == k].mean(axis=0) for k in range(3)])
    np.testing.assert_allclose(fused.centers_, means[labels], atol=1e-4)
    assert ConvexClustering(1e9, norm=norm).fit(X).n_clusters_ == 1


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_search_finds_each_count_in_any_units(blobs, scale):
    X, labels = blobs
    for count in (1, 2, 6, 3):
        model = ConvexClustering(n_clusters=count).fit(scale * X)
        assert model.n_clusters_ == count == len(np.unique(model.centers_, axis=0))
    assert adjusted_rand_score(labels, model.labels_) == 1
    np.testing.assert_array_equal(model.predict(scale * (X + 0.05)), model.labels_)


@pytest.mark.filterwarnings("ignore::bscc_models.ModelWarning")
def test_an_impossible_count_warns_with_its_cause(blobs):
    with pytest.warns(InputWarning, match="no more distinct rows"):
        assert ConvexClustering(n_clusters=5).fit([[0.0], [1.0]] * 4).n_clusters_ == 2
    with pytest.warns(InputWarning, match="fuse at once"):  # by symmetry
        ConvexClustering(n_clusters=2, graph=Graph.chain(3)).fit([[-1.0], [0.0], [1.0]])
    with pytest.warns(InputWarning, match="3 components"):
        assert ConvexClustering(n_clusters=2, connect=False).fit(blobs[0]).n_clusters_ == 3


def test_stability_needs_no_labels(blobs):
    for X, labels in (blobs, make_moons(120, noise=0.05, random_state=0)):
        assert adjusted_rand_score(labels, ConvexClustering(random_state=0).fit_predict(X)) == 1


@pytest.mark.parametrize("penalty", [1.0, pytest.param("stability", marks=pytest.mark.slow)])
def test_feature_penalty_drops_the_noise_columns(blobs, penalty):
    X, labels = blobs
    noisy = np.hstack([X, 5 + 0.5 * np.random.default_rng(0).normal(size=(60, 6))])
    model = ConvexClustering(n_clusters=3, feature_penalty=penalty, random_state=0).fit(noisy)
    assert model.selected_features_.tolist() == [True] * 2 + [False] * 6
    assert adjusted_rand_score(labels, model.labels_) == 1
    np.testing.assert_allclose(model.centers_[0, 2:], noisy[:, 2:].mean(axis=0))


def test_paths_are_certified_and_give_a_dendrogram(blobs):
    X, labels = blobs
    model = ConvexClustering(n_clusters=3, n_gammas=25).fit(X)
    fast, exact = model.path_, model.path()
    assert (fast.duality_gaps <= 1e-4 * fast.objectives).all()
    assert (fast.objectives - fast.duality_gaps <= exact.objectives * (1 + 1e-12)).all()
    assert exact.n_clusters[0] > 50
    assert exact.n_clusters[-1] == 1
    cold = ConvexClustering(exact.gammas[9]).fit(X)
    np.testing.assert_allclose(exact.centers()[9], cold.centers_, atol=1e-3)
    tree = exact.linkage()
    assert hierarchy.is_valid_linkage(tree)
    assert adjusted_rand_score(labels, hierarchy.fcluster(tree, 3, "maxclust")) == 1


def test_kernel_weights_follow_their_formula(blobs):
    X = blobs[0]
    graph = ConvexClustering(1.0, n_neighbors=5, phi=0.5, connect=False).fit(X).graph_
    np.testing.assert_array_equal(graph.edges, Graph.knn(X, 5).edges)
    np.testing.assert_allclose(graph.weights, np.exp(-0.5 * ((graph.incidence() @ X) ** 2).sum(1)))


@pytest.mark.filterwarnings("ignore:Most clusters are single rows")
def test_iterative_solves_for_wide_graphs_reach_the_same_optimum(monkeypatch):
    X = np.random.default_rng(0).normal(size=(150, 6))
    direct = ConvexClustering(1.2).fit(X)
    assert 1 < direct.n_clusters_ < 150
    monkeypatch.setattr(edges, "WIDEST_FACTORED", 1)
    iterative = ConvexClustering(direct.gamma_).fit(X)
    assert iterative.objective_ == pytest.approx(direct.objective_, rel=1e-7)


def test_the_papers_weights_span_many_decades_and_still_converge():
    X = np.random.default_rng(0).normal(size=(50, 40))
    model = ConvexClustering(n_clusters=3, phi=0.5, n_neighbors=5, feature_penalty=1.0)
    assert model.set_params(max_iter=1000).fit(X).converged_


def test_the_iteration_limit_warns_with_the_gap(blobs):
    with pytest.warns(ConvergenceWarning, match=r"limit of 2 iterations with a duality gap of \d"):
        stopped = ConvexClustering(0.5, max_iter=2).fit(blobs[0])
    best = ConvexClustering(0.5).fit(blobs[0]).objective_
    assert not stopped.converged_
    assert 0 < stopped.objective_ - best <= stopped.duality_gap_


@pytest.mark.parametrize(
    "X", [[[1.0, 2.0]], [[1.0, 2.0]] * 5, [[1.0], [2.0]], [[0.0], [1.0], [9.0]]]
)
def test_tiny_tables_get_an_answer(X):
    model = ConvexClustering(random_state=0).fit(X)
    assert np.isfinite(model.centers_).all()
    assert model.path_.n_clusters[-1] == 1


@pytest.mark.parametrize(
    "settings",
    [{"gamma": -1}, {"gamma": 1, "n_clusters": 2}, {"norm": 3}, {"feature_weights": [1.0]}],
)
def test_bad_settings_are_named(blobs, settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        ConvexClustering(**settings).fit(blobs[0])
