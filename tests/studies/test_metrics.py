import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score, rand_score

from bscc_models.studies.datasets import SIMULATORS, Dataset
from bscc_models.studies.metrics import Answer, score
from bscc_models.studies.moons import simulate_half_moons


def test_the_moons_are_half_circles_among_noise():
    X, labels, relevant = simulate_half_moons(4000, 5, seed=0)
    assert np.bincount(labels).tolist() == [2000, 2000]
    assert relevant.tolist() == [True, True, False, False, False]
    for label, center, height in ((0, -1, 4 / np.pi), (1, 1, -4 / np.pi)):
        x, y = X[labels == label, :2].T
        radius = np.hypot(x - center, y)
        np.testing.assert_allclose([radius.mean(), radius.std()], [2, 0.1], atol=0.012)
        assert y.mean() == pytest.approx(height, abs=0.06)
    np.testing.assert_allclose(X[:, 2:].std(axis=0), 0.5, atol=0.025)


def test_groups_and_columns_are_scored_as_in_the_clustering_paper():
    truth = Dataset(labels=np.array([0, 0, 1, 1]), relevant=np.arange(6) < 2)
    answer = Answer(np.array([5, 5, 5, 7]), np.array([1, 0, 1, 0, 0, 0], bool))
    expected = {"rand": 3 / 6, "adjusted_rand": 0, "tnr": 3 / 4, "tpr": 1 / 2}
    assert score(answer, truth) == pytest.approx(expected | {"n_clusters": 2, "n_selected": 2})


def test_estimates_and_predictions_are_scored():
    truth = Dataset(y_test=np.array([1.0, 2.0]), coef=np.zeros(4))
    answer = Answer(coef=np.array([3.0, 4, 0, 0]), predicted=np.array([2.0, 5.0]))
    assert score(answer, truth) == {"mse": 25 / 4, "frobenius_error": 5, "mspe": 5}


def test_a_classifier_is_scored_on_its_greater_class():
    truth = Dataset(y_test=np.array(["no", "no", "yes", "yes"]))
    predicted = np.array(["no", "yes", "yes", "yes"])
    scores = score(Answer(predicted=predicted, chances=np.array([0.1, 0.7, 0.6, 0.9])), truth)
    assert scores == pytest.approx(
        {"classification_error": 1 / 4, "auc": 3 / 4, "precision": 2 / 3, "recall": 1, "f1": 0.8}
    )


def test_what_has_no_truth_is_not_scored():
    assert score(Answer(np.array([0, 1]), coef=np.ones(2)), Dataset()) == {"n_clusters": 2}


def test_a_simulated_signal_is_its_own_coefficient():
    data = SIMULATORS["regions"](side=6, noise=0.0, seed=0)
    assert data.X is None
    np.testing.assert_array_equal(data.y, data.coef)


def test_the_error_of_the_coefficients_predictions_leaves_the_noise_out():
    truth = Dataset(
        X_test=np.array([[1.0, 1.0], [2.0, 0.0]]), y_test=np.full(2, 9), coef=np.ones(2)
    )
    assert score(Answer(coef=np.array([2.0, 3.0])), truth)["signal_mspe"] == (9 + 4) / 2


@pytest.mark.parametrize("counts", [(1, 1), (1, 4), (3, 5), (40, 2), (10**6, 10**6)])
def test_the_rand_indices_are_scikit_learns(counts):
    truth, found = np.random.default_rng(0).integers(counts, size=(40, 2)).T
    scores = score(Answer(found - 1), Dataset(labels=truth.astype(str)))
    assert scores["rand"] == pytest.approx(rand_score(truth, found))
    assert scores["adjusted_rand"] == pytest.approx(adjusted_rand_score(truth, found))
