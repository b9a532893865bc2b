"""The network GLM's sampler against oracles that share no code with it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy import integrate, stats
from scipy.special import expit, softmax
from sklearn.linear_model import PoissonRegressor

from bscc_models import Graph, NetworkLassoClassifier, NetworkLassoRegressor, load, optimal_prices
from bscc_models.models.network import network_glm
from bscc_models.models.scales import sample_precision
from bscc_models.segments.story import describe
from bscc_models.studies.segmentation import simulate_purchases
from samplers.gaussian.banded import Band, BandedGaussian
from samplers.network import NetworkGibbs, network_problem
from samplers.random import polya_gamma
from samplers.runner import run_chains
from samplers.scales import DoublePareto, Laplace
from tests.checks import (
    assert_agree,
    assert_lowers_for_cuda,
    counting_compilations,
    run_under_numpyro,
)

KERNEL = NetworkGibbs(network_glm)
slow = pytest.mark.slow


@dataclasses.dataclass(frozen=True)
class Fixed(Laplace):
    """Every precision stays at its start, 1."""

    def update(self, key, scales, s, q):
        return scales


def tiny_problem(family, prior="double_pareto", formulation="calibrated"):
    """A weighted triangle with a tail node that has no rows, and an island; two rows a node."""
    design = np.column_stack([np.ones(8), [-1.0, 0.8, 0.3, 1.2, -0.6, 0.9, 0.5, -1.1]])
    y = {
        "logistic": [1, 1, 0, 0, 1, 0, 1, 0],
        "gaussian": [0.9, 0.4, -0.5, 0.6, 0.2, -0.8, 0.4, 0.1],
        "poisson": [3, 1, 0, 0, 2, 1, 4, 0],
    }
    return network_problem(
        design,
        y[family],
        [[0, 1], [0, 2], [1, 2], [2, 3]],
        family=family,
        prior=prior,
        formulation=formulation,
        nodes=[0, 0, 1, 1, 2, 2, 4, 4],
        weights=[1.0, 0.6, 1.5, 1.0],
        centre=[0.2, -0.1],
        ridge=[0.5, 0.5, 1.0, 0.3, 1.0],
        scale=1.5,
    )


def summaries(coef, tau, sigma2):
    """Bounded functions of a draw: each coefficient, each edge's jump, and both scales."""
    jumps = np.linalg.norm(coef[..., [0, 0, 1, 2], :] - coef[..., [1, 2, 2, 3], :], axis=-1)
    flat = np.tanh(coef).reshape(*coef.shape[:-2], -1)
    scales = np.tanh(np.stack([tau, sigma2], axis=-1))
    return np.concatenate([flat, flat**2, np.tanh(jumps), scales], axis=-1)


def importance_oracle(problem, size=200_000):
    """Draw scales from their priors and β from the Gaussian they imply; weigh by the rest."""
    rng, (first, second) = np.random.default_rng(0), problem.edges.T
    q = np.tile(problem.exponents, (size, 1))
    w = np.asarray(jax.jit(problem.prior.sample)(jax.random.key(0), q).precision)
    tau = problem.scale * (
        abs(rng.standard_cauchy(size)) if problem.learns_scale else np.ones(size)
    )
    stiffness = np.minimum(w / tau[:, None] ** 2, 1e10)
    incidence = (np.eye(5)[first] - np.eye(5)[second]) * problem.weights[:, None]
    precision = np.einsum("se,ei,ej->sij", stiffness, incidence, incidence, optimize=True)
    root = np.linalg.cholesky(precision + np.diag(problem.ridge))
    coef = problem.centre + np.linalg.solve(root.mT, rng.normal(size=(size, 5, 2)))
    log_weight = np.log(stiffness) @ problem.exponents / 2
    log_weight -= 2 * np.log(root.diagonal(axis1=1, axis2=2)).sum(axis=1)
    eta, y = np.sum(problem.design * coef[:, problem.nodes], axis=2) + problem.offset, problem.y
    counts = np.ones(len(y)) if problem.row_weights is None else problem.row_weights
    sigma2 = np.zeros(size)
    if problem.family == "gaussian":  # σ² ~ InverseGamma(1, 0.01), integrated out and then drawn
        shape, rate = 1 + counts.sum() / 2, 0.01 + (y - eta) ** 2 @ counts / 2
        log_weight -= shape * np.log(rate)
        sigma2 = rate / rng.gamma(shape, size=size)
    else:
        cumulant = np.exp(eta) if problem.family == "poisson" else np.logaddexp(0, eta)
        log_weight += (y * eta - cumulant) @ counts
    weight = np.exp(log_weight - log_weight.max())
    weight, values = weight / weight.sum(), summaries(coef, tau, sigma2)
    assert 1 / np.sum(weight**2) > 300
    mean = weight @ values
    return mean, np.sqrt(weight**2 @ (values - mean) ** 2)


@slow
@pytest.mark.parametrize(
    "case",
    [
        ("logistic", "double_pareto", "calibrated"),
        pytest.param(("logistic", "neg", "paper"), marks=pytest.mark.exhaustive),
        ("gaussian", "horseshoe", "calibrated"),
        ("poisson", "laplace", "calibrated"),
        pytest.param(("logistic", "dirichlet_laplace", "calibrated"), marks=pytest.mark.exhaustive),
    ],
    ids="-".join,
)
@pytest.mark.parametrize(
    "is_padded", [pytest.param(False, marks=pytest.mark.exhaustive), True], ids=["plain", "padded"]
)
def test_the_kernel_draws_from_the_posterior(case, is_padded, x64):
    problem = tiny_problem(*case)
    if case[2] == "paper":  # its weights are bounded only on a tree, so tame the prior's tail
        problem = dataclasses.replace(
            problem, prior=dataclasses.replace(problem.prior, shape=4.0, scale=2.0)
        )
    if case[1] in ("laplace", "neg"):
        given = {"offset": np.linspace(0.5, -0.5, 8), "row_weights": np.resize([0.5, 1.4, 1], 8)}
        problem = dataclasses.replace(problem, **given)
    if case[0] == "gaussian":  # with rows to spare, σ² stays clear of 0
        twice = {k: np.concatenate([getattr(problem, k)] * 2) for k in ("design", "nodes")}
        twice |= {"offset": np.linspace(0.2, -0.2, 16), "row_weights": np.resize([0.7, 1.2, 1], 16)}
        problem = dataclasses.replace(problem, **twice, y=np.r_[problem.y + 0.8, problem.y - 0.8])
    sampled = problem.padded() if is_padded else problem
    draws = run_chains(KERNEL, sampled, num_chains=1, num_warmup=500, num_samples=20_000).draws
    tau = draws.get("tau", np.full((1, 20_000), problem.scale))
    sigma2 = draws.get("sigma2", np.zeros_like(tau))
    assert_agree(summaries(draws["coef"][:, :, :5], tau, sigma2), *importance_oracle(problem))


@slow
def test_noise_that_the_coefficients_can_absorb_matches_quadrature(x64):
    """With one row a node and fixed edge precisions, y is Gaussian given σ² and τ."""
    base = tiny_problem("gaussian")
    rows = {name: getattr(base, name)[::2] for name in ("design", "y", "nodes", "offset")}
    problem = dataclasses.replace(base, **rows, prior=Fixed())
    draws = run_chains(KERNEL, problem, num_chains=1, num_warmup=500, num_samples=20_000).draws
    drawn = np.tanh(np.stack([np.log(draws["sigma2"] / 0.02), np.log(draws["tau"])], axis=-1))

    logs = np.stack(np.meshgrid(np.linspace(-9, 6, 120), np.linspace(-9, 6, 120)), -1).reshape(
        -1, 2
    )
    sigma2, tau = np.exp(logs.T)
    laplacian = Graph.from_edges(problem.edges, 5).laplacian(problem.weights**2).toarray()
    precision = laplacian / tau[:, None, None] ** 2 + np.diag(problem.ridge)
    shared = np.linalg.inv(precision)[:, problem.nodes][:, :, problem.nodes]
    covariance = shared * (problem.design @ problem.design.T) + sigma2[:, None, None] * np.eye(4)
    residual = problem.y - problem.design @ problem.centre
    log_density = (
        stats.invgamma.logpdf(sigma2, 1, scale=0.01)
        + stats.halfcauchy.logpdf(tau, scale=1.5)
        + logs.sum(axis=1)
        - problem.exponents.sum() * np.log(tau)
        - np.linalg.slogdet(precision)[1]
        - (np.linalg.slogdet(covariance)[1] + residual @ np.linalg.inv(covariance) @ residual) / 2
    )
    on_grid = np.tanh(logs - [np.log(0.02), 0])
    assert_agree(np.dstack([drawn, drawn**2]), softmax(log_density) @ np.c_[on_grid, on_grid**2])


@pytest.mark.parametrize(
    "family",
    ["gaussian", pytest.param("logistic", marks=slow), pytest.param("poisson", marks=slow)],
)
def test_the_zoo_model_has_the_stated_density(family, x64):
    problem, rng = tiny_problem(family), np.random.default_rng(0)
    coef, (w, rate), tau = rng.normal(size=(5, 2)), rng.gamma(2.0, size=(2, 4)), 0.7
    eta, y, q = np.sum(problem.design * coef[problem.nodes], axis=1), problem.y, problem.exponents
    squares = problem.weights**2 * np.sum(np.subtract(*coef[problem.edges.T]) ** 2, axis=1)
    likelihood = {
        "logistic": stats.bernoulli.logpmf(y, expit(eta)).sum(),
        "poisson": stats.poisson.logpmf(y, np.exp(eta)).sum(),
        "gaussian": stats.norm.logpdf(y, eta, 2).sum() + stats.invgamma.logpdf(4, 1, scale=0.01),
    }
    expected = (
        likelihood[family]
        + stats.norm.logpdf(coef, problem.centre, problem.ridge[:, None] ** -0.5).sum()
        + np.sum(q * np.log(w / tau**2) - w * squares / tau**2) / 2
        + stats.invgamma.logpdf(w, (q + 1) / 2, scale=rate**2 / 2).sum()
        + stats.gamma.logpdf(rate, 3).sum()
        + stats.halfcauchy.logpdf(tau, scale=1.5)
    )
    sites = {"coef": coef, "edge_precision": w, "edge_auxiliary": rate, "tau": tau, "sigma2": 4.0}
    found = jax.jit(lambda problem: log_density(network_glm, (problem,), {}, sites)[0])(problem)
    assert found == pytest.approx(expected, rel=1e-10)


def test_calibrated_exponents_count_each_dimension_once():
    graph = Graph.lattice(20, 15)
    problem = network_problem(np.ones((300, 3)), np.zeros(300), graph.edges)
    incidence = graph.incidence().toarray()
    grounded = incidence.T @ incidence + 1 / 300  # pinv may take a rounded zero for an eigenvalue
    leverage = np.sum(incidence @ np.linalg.inv(grounded) * incidence, axis=1)
    np.testing.assert_allclose(problem.exponents, 3 * leverage)
    assert tiny_problem("logistic").exponents.sum() == pytest.approx(2 * (5 - 2))


@slow
def test_the_slides_prior_has_the_adaptive_weight_as_its_em_step(x64):
    prior, q, norm = DoublePareto(2.0, 0.5), jnp.full(40_000, 3.0), 0.8
    key = jax.random.key(0)
    scales = jax.jit(prior.update)(key, prior.start(q), norm**2 + 0 * q, q)
    assert_agree(scales.auxiliary[None], (2.0 + 3.0) / (norm + 0.5))
    log_w = np.linspace(-25, 25, 2001)
    density = np.exp(jax.jit(prior.log_density)(log_w, 3.0))
    assert integrate.trapezoid(density, log_w) == pytest.approx(1, abs=1e-6)
    near, far = (density @ np.exp(1.5 * log_w - np.exp(log_w) * r**2 / 2) for r in (0.3, 2.0))
    assert near / far == pytest.approx(((0.5 + 2.0) / (0.5 + 0.3)) ** (2.0 + 3.0), rel=1e-5)
    twin = jax.jit(lambda key: handlers.seed(sample_precision, key)("edge", prior, q[:4000]))(key)
    assert_agree(twin[None] < 10, integrate.trapezoid(density * (log_w < np.log(10)), log_w), 0.003)


def test_polya_gamma_has_its_laplace_transform(x64):
    tilts = np.array([0.0, 1e-9, -1.0, 3.1, 3.2, 8.0, 60.0, 1e4])
    draws = np.asarray(jax.jit(polya_gamma)(jax.random.key(0), np.tile(tilts, (60_000, 1))))
    assert draws.min() > 0
    for s in np.outer([0.5, 4.0, 20.0], np.maximum(1, abs(tilts) / 4)):
        root = np.sqrt(tilts**2 / 4 + s / 2)
        exact = np.exp(np.logaddexp(tilts / 2, -tilts / 2) - np.logaddexp(root, -root))
        assert_agree(np.exp(-s * draws)[None], exact)


@slow
def test_banded_draws_have_the_dense_mean_and_covariance(x64):
    rng, graph = np.random.default_rng(0), Graph.lattice(7, 6)
    precision, diagonal = np.exp(4 * rng.normal(size=graph.n_edges)), rng.gamma(1.0, size=42)
    band, force = Band.of(graph.edges, 42), rng.normal(size=42)
    assert band.width < 42 / 2
    dense = graph.laplacian(precision).toarray() + np.diag(diagonal)
    law = BandedGaussian.of(band, graph.edges, -precision, dense.diagonal())
    mean = law.color(law.whiten(force))
    np.testing.assert_allclose(mean, np.linalg.solve(dense, force), rtol=1e-8)
    keys = jax.random.split(jax.random.key(0), 20_000)
    noise = jax.jit(jax.vmap(lambda key: law.color(law.noise(key))))(keys)
    white = np.asarray(noise) @ np.linalg.cholesky(dense)
    assert np.abs(white.T @ white / 20_000 - np.eye(42)).max() < 5.5 * np.sqrt(2 / 20_000)


@slow
@pytest.mark.parametrize("family", ["logistic", "gaussian", "poisson"])
def test_the_kernel_lowers_for_cuda(family):
    assert_lowers_for_cuda(KERNEL, tiny_problem(family))


@slow
@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_kernel_runs_under_numpyro_and_converts_to_arviz():
    problem = tiny_problem("gaussian", "laplace")
    mcmc, idata = run_under_numpyro(KERNEL, problem, "vectorized")
    assert set(mcmc.get_samples()) == {"coef", "edge_precision", "tau", "sigma2"}
    assert idata.posterior["coef"].shape == (2, 20, 5, 2)
    assert not np.allclose(*idata.posterior["tau"])


@slow
@pytest.mark.filterwarnings("ignore::bscc_models.errors.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore:No rows were held out to check this")
def test_the_classifier_gives_intervals_and_compiles_once(tmp_path):
    data = simulate_purchases("D1", 160, seed=0)
    settings = {"num_chains": 2, "num_warmup": 100, "num_samples": 400, "random_state": 0}
    model = NetworkLassoClassifier(["x1", "x2"], method="gibbs", alpha=5.0, **settings)
    first = model.fit(data.X, 1 - data.y).coef_
    with counting_compilations() as compiled:
        model.set_params(prior=DoublePareto(2.0, 0.7)).fit(data.X, data.y)
    assert not compiled
    assert np.corrcoef(first[:, 0], model.coef_[:, 0])[0, 1] < -0.99
    low, high = model.coef_interval(0.95)[:, 0].T
    assert np.mean((low < data.coef[:, 1]) & (data.coef[:, 1] < high)) > 0.85
    assert np.mean(low * high > 0) > 0.9
    low, high = model.mean_interval(data.X, 0.95).T
    truth = expit(data.coef[:, 0] + data.coef[:, 1] * data.X["x3"])
    assert np.mean((low < truth) & (truth < high)) > 0.85
    chances = model.predict_proba(data.X)[:, 1]
    observed = np.exp(model.log_likelihood()).mean(("chain", "draw"))
    np.testing.assert_allclose(observed, np.where(data.y, chances, 1 - chances))
    np.testing.assert_array_equal(
        load(model.save(tmp_path / "m.nc")).predict_proba(data.X)[:, 1], chances
    )
    assert "Posterior predictive check" in model.report(tmp_path / "r.html").read_text()

    row = data.X[data.labels == 1].iloc[:1]
    grid = row.loc[row.index.repeat(601)].assign(x3=np.linspace(-1, 2, 601))
    brute = np.max((grid["x3"] + 1) * model.predict_proba(grid)[:, 1])
    found = optimal_prices(model, row, "x3", -1.0, (-1, 2)).iloc[0]
    assert found["expected_profit"] == pytest.approx(brute, rel=1e-4)
    limits = (found["price"] + 1) * model.mean_interval(row.assign(x3=found["price"]))[0]
    np.testing.assert_allclose([found["profit_lower"], found["profit_upper"]], limits)


@slow
@pytest.mark.filterwarnings("ignore::bscc_models.errors.ConvergenceWarning")
def test_the_regressor_reports_in_the_users_units():
    data, rng = simulate_purchases("D1", 120, seed=0), np.random.default_rng(1)
    X = data.X.assign(x3=100 * data.X["x3"] + 40)
    y = 1000 + 10 * data.coef[:, 0] + 0.1 * data.coef[:, 1] * X["x3"] + 5 * rng.normal(size=120)
    settings = {"num_chains": 1, "num_warmup": 200, "num_samples": 400, "random_state": 0}
    model = NetworkLassoRegressor(["x1", "x2"], method="gibbs", alpha=[5.0], **settings).fit(X, y)
    assert 3.5 < np.sqrt(model.idata_["posterior"]["sigma2"].mean()) < 6.5
    np.testing.assert_allclose(model.coef_[:, 0], 0.1 * data.coef[:, 1], atol=0.04)
    table = model.segments_
    assert ((table["x3_lower"] < table["x3"]) & (table["x3"] < table["x3_upper"])).all()

    assert "absorb" not in " ".join(describe(model).cautions)
    model.idata_["posterior"]["sigma2"] = model.idata_["posterior"]["sigma2"] / 100
    assert "absorb nearly all the noise" in " ".join(describe(model).cautions)


@slow
@pytest.mark.filterwarnings("ignore::bscc_models.errors.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore:No rows were held out to check this")
@pytest.mark.filterwarnings("ignore:Too few rows for their coefficients to be rea")
def test_intervals_hold_each_segments_own_fit_when_counts_span_decades():
    data = simulate_purchases("D1", 120, seed=0)
    y = np.random.default_rng(0).poisson(np.exp(data.coef[:, 0] + data.coef[:, 1] * data.X["x3"]))
    assert y.max() > 100 * np.median(y)
    settings = {"num_chains": 1, "num_warmup": 200, "num_samples": 600, "random_state": 0}
    model = NetworkLassoRegressor(["x1", "x2"], family="poisson", method="gibbs", alpha=3.0)
    low, high = model.set_params(**settings).fit(data.X, y).coef_interval(0.95)[:, 0].T
    for segment in (0, 1):
        rows = data.labels == segment
        told = PoissonRegressor(alpha=0, solver="newton-cholesky").fit(
            data.X[["x3"]][rows], y[rows]
        )
        assert low[rows].max() < told.coef_[0] < high[rows].min()
    assert np.max(high - low) < 1


@slow
@pytest.mark.filterwarnings("ignore::bscc_models.ModelWarning")
def test_a_segment_of_rare_events_keeps_its_own_intercept():
    """Its 4 events in 500 rows must not be drawn to the pooled rate, a hundred times as high."""
    rng, rare = np.random.default_rng(0), np.arange(1000) < 500
    X = pd.DataFrame({"u": 100 * rare + np.arange(1000) % 20, "x": rng.normal(size=1000)})
    y = np.where(rare, np.arange(1000) < 4, rng.poisson(2.0, 1000))
    settings = {"num_chains": 1, "num_warmup": 200, "num_samples": 1000, "random_state": 0}
    model = NetworkLassoRegressor("u", family="poisson", method="gibbs", alpha=3.0, **settings)
    model.fit(X, y, exposure=0.5)
    low, high = np.quantile(model.posterior_predictive(400)[:, rare].sum(axis=1), [0.1, 0.9])
    assert low <= 4 <= high
    assert 3 < 0.5 * model.predict(X[rare]).sum() < 6
    for rows, rate in ((rare, 4 / 250), (~rare, y[~rare].sum() / 250)):
        low, high = model.intercept_interval()[rows].mean(axis=0)
        assert low < np.log(rate) < high


@slow
@pytest.mark.filterwarnings("ignore::bscc_models.ModelWarning")
def test_rows_own_intercepts_do_not_absorb_heavy_tailed_noise():
    data, noise = simulate_purchases("D1", 120, seed=0), np.random.default_rng(1).laplace(size=120)
    settings = {"num_chains": 1, "num_warmup": 200, "num_samples": 400, "random_state": 0}
    model = NetworkLassoRegressor(["x1", "x2"], method="gibbs", alpha=5.0, **settings)
    model.fit(data.X, data.coef[:, 1] * data.X["x3"] + noise**3 / 4)
    assert model.idata_["posterior"]["sigma2"].mean() > np.median(noise**6 / 16)
