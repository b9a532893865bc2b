"""Point partitions, Bayes factors and the simulators, against direct formulas."""

import numpy as np
import pytest
from scipy import integrate, stats
from sklearn.metrics import mutual_info_score

from bscc_models import Graph, InputError, suggest_tau0, two_sample_log_bayes_factor
from bscc_models.graphs.convert import as_graph
from bscc_models.posterior.partitions import (
    boundary_probabilities,
    expected_loss,
    label_probabilities,
    point_partition,
)
from bscc_models.studies.signals import plant_route, simulate_image_regression, simulate_regions

DRAWS = np.random.default_rng(0).integers(3, size=(30, 5))[:, [0, 0, 1, 2, 2, 2, 3, 4]]


def together(labels):
    return labels[..., :, None] == labels[..., None, :]


def test_the_best_draw_under_binders_loss_is_dahls_estimate():
    distances = ((together(DRAWS) - together(DRAWS).mean(axis=0)) ** 2).sum(axis=(1, 2))
    estimate = point_partition(DRAWS, "binder")
    np.testing.assert_array_equal(together(estimate), together(DRAWS[distances.argmin()]))
    disagreement = (together(DRAWS) != together(estimate)).mean()
    assert expected_loss(estimate, DRAWS, "binder") == pytest.approx(disagreement)


def test_the_variation_of_information():
    def variation(a, b):
        return mutual_info_score(a, a) + mutual_info_score(b, b) - 2 * mutual_info_score(a, b)

    draws = DRAWS[:8]
    losses = [np.mean([variation(a, b) for b in draws]) for a in draws]
    assert expected_loss(point_partition(draws, "vi"), draws, "vi") == pytest.approx(min(losses))


@pytest.mark.parametrize("loss", ["binder", "vi"])
def test_refining_finds_a_partition_that_no_draw_has(loss):
    graph, truth = Graph.lattice(6, 6), np.repeat([0, 1], 18)
    draws = np.tile(truth, (12, 1))
    draws[np.arange(12), 12 + np.arange(12)] ^= 1
    draws[np.arange(12), np.arange(12) % 6] = 2
    assert (point_partition(draws, loss) != truth).any()
    np.testing.assert_array_equal(point_partition(draws, loss, graph), truth)
    sure = np.where((np.arange(36) >= 12) & (np.arange(36) < 24), 11 / 12, 1.0)
    np.testing.assert_allclose(label_probabilities(truth, draws), sure)


def test_refined_clusters_are_connected_whatever_the_draws():
    graph = Graph.from_edges([*Graph.lattice(4, 5).edges, (20, 21)], n_nodes=23)
    rng = np.random.default_rng(1)
    for share in (0.3, 0.5, 0.7):
        draws = np.array([graph.components(rng.random(graph.n_edges) < share) for _ in range(20)])
        labels = point_partition(draws, "binder", graph)
        np.testing.assert_array_equal(labels, graph.components(np.equal(*labels[graph.edges.T])))


def test_boundary_probabilities_count_the_draws_that_part_an_edge():
    chances = boundary_probabilities(np.array([[0, 0, 1], [0, 1, 2]]), Graph.chain(3).edges)
    np.testing.assert_array_equal(chances, [0.5, 1.0])


@pytest.mark.parametrize("t", [0.5, 4.0])
def test_bayes_factors_match_the_noncentral_t_law(t):
    root = np.sqrt(11 * 4 / 15)
    normal = integrate.quad(lambda d: stats.nct.pdf(t, 13, root * d) * stats.norm.pdf(d), -8, 8)[0]
    factor = two_sample_log_bayes_factor(t, 11, 4, "normal")
    assert factor == pytest.approx(np.log(stats.t.pdf(t, 13) / normal))
    scales = stats.halfcauchy.ppf(stats.qmc.Sobol(2, seed=0).random(2**14))
    spread = np.sqrt(1 + root**2 * 0.25 * (scales**2).sum(axis=1))
    expected = np.log(stats.t.pdf(t, 13) / stats.t.pdf(t, 13, scale=spread).mean())
    assert two_sample_log_bayes_factor(t, 11, 4, tau=0.5) == pytest.approx(expected, abs=2e-3)


def test_only_the_horseshoe_escapes_the_information_paradox():
    normal, horseshoe = (
        two_sample_log_bayes_factor([1e3, 1e9], 3, 3, p) for p in ("normal", "horseshoe")
    )
    np.testing.assert_allclose(normal, -2 * np.log(2.5), atol=1e-3)
    assert horseshoe[1] < horseshoe[0] - 20


def test_the_rule_for_tau0():
    assert suggest_tau0(1, 5) == 0.25
    with pytest.raises(InputError, match="n_nonzero"):
        suggest_tau0(3, 3)


def test_the_lattice_study():
    data = simulate_image_regression(correlation_range=3, snr=2, n_test=4000, seed=0)
    assert np.bincount(data.labels).tolist() == [756, 72, 72]
    np.testing.assert_allclose(np.linalg.norm(data.X, axis=0), 1)
    assert np.var(data.X @ data.coef, ddof=1) == pytest.approx(2 * data.noise_variance)
    covariance = np.cov(data.X_test[:, [0, 1, 30, 62]].T)[0]
    np.testing.assert_allclose(covariance, np.exp(-np.array([0, 1, 1, 4]) / 3), atol=0.1)
    assert np.mean(simulate_image_regression(60, n_test=1).coef != 0) == 0.16


def test_planted_signals_are_level_on_their_labels():
    route = plant_route(Graph.chain(200), length=20, width=0, seed=0)
    assert np.sum(route.signal == -3) == 21
    named = plant_route(Graph.from_edges([("x", "b"), ("b", "a")]), seed=0)
    assert as_graph(named.graph, 3).ids == ("x", "b", "a")
    for planted in (route, simulate_regions(32, seed=0)):
        ends = planted.graph.edges.T
        np.testing.assert_array_equal(
            np.equal(*planted.labels[ends]), np.equal(*planted.signal[ends])
        )
