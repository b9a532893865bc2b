import numpy as np
import pytest
from scipy import stats
from sklearn.datasets import make_blobs

from bscc_models import Graph, InputError, clustering_problem
from bscc_models.clustering.consensus.screening import smooth_columns, wide_columns
from bscc_models.clustering.models.pilot import fit_pilot
from bscc_models.clustering.models.spectrum import _TRACE_PROBES, Decomposed, Probed
from samplers.clustering import ConvexClusteringGibbs
from samplers.gaussian.leverages import forest_leverages
from samplers.runner import run_chains
from samplers.scales import DirichletLaplace


def blobs(n=60, p=3):
    X = make_blobs(n, p, centers=3, random_state=0)[0]
    X = (X - X.mean(axis=0)) / X.std()
    return X, Graph.knn(X, 5)


def test_exponents_are_the_gradient_of_the_true_normaliser_and_sum_to_np():
    X, graph = blobs(20)
    pilot = fit_pilot(X, graph, np.ones(3))
    logs = np.log(np.r_[pilot.edge_strength, pilot.feature_strength])

    def log_determinant(logs):
        laplacian = graph.laplacian(np.exp(logs[:-3])).toarray()
        return sum(np.linalg.slogdet(laplacian + v * np.eye(20))[1] for v in np.exp(logs[-3:]))

    steps = 1e-5 * np.eye(len(logs))
    slopes = [(log_determinant(logs + h) - log_determinant(logs - h)) / 2e-5 for h in steps]
    exponents = np.r_[pilot.edge_exponent, pilot.feature_exponent]
    np.testing.assert_allclose(exponents, slopes, atol=1e-6)
    assert exponents.sum() == pytest.approx(X.size)


def test_the_evidence_is_the_gaussian_marginal():
    X, graph = blobs(20)
    w, v = np.linspace(0.1, 3, graph.n_edges), np.array([0.3])
    spectrum = Decomposed(X, graph, w)
    covariance = np.eye(20) + np.linalg.inv(graph.laplacian(w).toarray() + v * np.eye(20))
    ours = spectrum.log_evidence(v) - spectrum.squares(v)[:, 0] / 2 - 10 * np.log(2 * np.pi)
    np.testing.assert_allclose(ours, stats.multivariate_normal(cov=covariance).logpdf(X.T))


@pytest.mark.slow
def test_probes_agree_with_the_decomposition():
    X, graph = blobs(500)
    w, v = np.random.default_rng(0).uniform(0.1, 2, graph.n_edges), np.array([0.02, 0.5, 40.0])
    exact, probed = Decomposed(X, graph, w), Probed(X, graph, w)
    np.testing.assert_allclose(probed.centers(v), exact.centers(v), atol=5e-3)
    np.testing.assert_allclose(probed.squares(v), exact.squares(v), rtol=1e-3)
    values, vectors = np.linalg.eigh(graph.laplacian(w).toarray())
    precision = values.clip(0)[:, None] + v

    def error(terms):
        """Of Hutchinson's estimate of the trace of the matrix that has these eigenvalues."""
        matrix = (vectors * terms) @ vectors.T
        return np.sqrt(2 * (np.sum(matrix**2) - np.sum(matrix.diagonal() ** 2)) / _TRACE_PROBES)

    errors = np.array([error(terms) for terms in np.log1p(1 / precision).T / 2])
    assert (abs(probed.log_evidence(v) - exact.log_evidence(v)) < 4.5 * errors).all()
    shares = values[:, None] / precision
    traced = shares.sum(axis=1), (shares / (1 + precision)).sum(axis=1)
    for ours, theirs, terms in zip(
        probed.edge_leverages(v), exact.edge_leverages(v), traced, strict=True
    ):
        assert abs(ours.sum() - theirs.sum()) < 4.5 * error(terms)
        assert np.median(np.abs(ours / theirs - 1)) < 0.25  # 40 probes: about √(2 / 40)


@pytest.mark.parametrize("n_forests", [3, 3000])
def test_forests_estimate_the_leverages_and_never_give_an_edge_more_than_it_governs(n_forests):
    X, graph = blobs(40)
    w, v = np.random.default_rng(0).lognormal(size=graph.n_edges), np.array([0.02, 0.5, 40.0])
    q, r = forest_leverages(graph.edges, w, v, 40, n_forests)
    exact_q, exact_r = Decomposed(X, graph, w).exponents(v)
    assert q.sum() + r.sum() == pytest.approx(X.size)
    assert q.max() <= 3
    for ours, exact in ((q, exact_q), (r, exact_r)):  # a count's variance is below its mean
        assert (np.abs(ours - exact) < 4.5 * np.sqrt(exact * 3 / n_forests) + 3 / n_forests).all()


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_prior_on_a_long_chain_is_proper_and_samples():
    X = np.random.default_rng(0).normal(size=(1201, 20)) + 3 * (np.arange(1201) > 600)[:, None]
    graph = Graph.chain(1201)
    pilot = fit_pilot(X - X.mean(axis=0), graph, np.ones(20))
    exact = Decomposed(X, graph, pilot.edge_strength).exponents(pilot.feature_strength)[0]
    assert pilot.edge_exponent.max() <= 20 + 1e-9
    np.testing.assert_allclose(pilot.edge_exponent, exact, rtol=0.08)
    problem = clustering_problem(X, graph, pilot=pilot)
    lengths = {"num_chains": 1, "num_warmup": 100, "num_samples": 100}
    draws = run_chains(ConvexClusteringGibbs(), problem, keep=["sigma2"], **lengths).draws
    assert draws["sigma2"].mean() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("law", ["normal", "uniform", "exponential", "poisson"])
def test_the_screen_rarely_fires_on_noise(law):
    rng = np.random.default_rng(0)
    tables = [getattr(rng, law)(size=(80, 12)) * 1.0 for _ in range(100)]
    fired = sum(wide_columns(X).any() for X in tables)
    assert fired <= stats.binom.isf(1e-4, 100, 0.04)


def test_the_screen_finds_wide_columns_and_those_that_follow_a_graph():
    X = np.random.default_rng(0).normal(size=(300, 12))
    X[:, 1] += 2 * X[:, 0]
    np.testing.assert_array_equal(np.flatnonzero(wide_columns(X)), [1])
    np.testing.assert_array_equal(
        smooth_columns(X[:, [1, 7, 8]], Graph.knn(X[:, :1], 8)), [True, False, False]
    )


def test_an_improper_dirichlet_laplace_posterior_is_refused():
    X = np.random.default_rng(0).normal(size=(20, 2))
    settings = {"formulation": "paper", "feature_prior": None}
    with pytest.raises(InputError, match=r"improper.*α > 0\.800"):  # n (1 - α) ≥ 2p
        clustering_problem(X, prior=DirichletLaplace(0.79), **settings)
    assert len(clustering_problem(X, prior=DirichletLaplace(0.81), **settings).edges.weight) == 190
