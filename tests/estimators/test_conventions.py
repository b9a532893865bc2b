import numpy as np
import pytest
from matplotlib.figure import Figure
from sklearn.utils.estimator_checks import parametrize_with_checks

from bscc_models import (
    ConvexClustering,
    GraphFusedLasso,
    NetworkLassoClassifier,
    NetworkLassoRegressor,
)
from bscc_models.report import plot_dendrogram, plot_segments


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bscc_models.errors.InputWarning")
@parametrize_with_checks(
    [
        ConvexClustering(n_clusters=3),
        GraphFusedLasso(alpha=0.1),
        NetworkLassoRegressor(alpha=0.5, adaptive=False, tol=1e-5),
        NetworkLassoClassifier(alpha=0.1, adaptive=False, tol=1e-5, threshold=0.5),
    ],
    expected_failed_checks=lambda estimator: {
        "check_sample_weight_equivalence_on_dense_data": (
            "It wants seven digits of a solver that stops on a duality gap. "
            "tests/segments/test_inputs.py compares weights with repeated rows."
        )
    },
)
@pytest.mark.filterwarnings("ignore::bscc_models.ModelWarning")
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


def test_the_dendrogram_joins_near_rows_first():
    model = ConvexClustering(n_clusters=2).fit([[0.0], [9.0], [0.1], [9.5]])
    ax = plot_dendrogram(model, Figure().subplots())
    order = [int(label.get_text()) for label in ax.get_xticklabels()]
    assert {frozenset(order[:2]), frozenset(order[2:])} == {frozenset({0, 2}), frozenset({1, 3})}


@pytest.mark.parametrize("graph_features", [[0], [0, 1], [0, 1, 2], [3]])
@pytest.mark.filterwarnings("ignore:No rows were held out to check this")
@pytest.mark.filterwarnings("ignore:Too few rows for their coefficients to be rea")
def test_the_map_shows_every_row_whatever_places_it(graph_features):
    X = np.random.default_rng(0).normal(size=(30, 4)).astype(object)
    X[:, 3] = np.resize(["a", "b", "c"], 30)
    model = NetworkLassoRegressor(graph_features, [], alpha=1.0).fit(X, X[:, 0])
    assert plot_segments(model, Figure().subplots()).collections[0].get_offsets().shape == (30, 2)
