"""Every convex problem reaches CVXPY's optimum, and its duality gap is a true bound."""

import cvxpy as cp
import numpy as np
import pytest

from bscc_models import (
    ConvexClustering,
    Graph,
    GraphFusedLasso,
    NetworkLassoClassifier,
    NetworkLassoRegressor,
)
from bscc_models.solvers.fusion.families import FAMILIES
from bscc_models.solvers.fusion.glm import fit_pooled

pytestmark = pytest.mark.filterwarnings("error::bscc_models.errors.ConvergenceWarning")


def random_graph(rng, n, split):
    """Unequal weights; if `split`, two components and an island."""
    pairs = rng.integers(n, size=(3 * n, 2))
    if split:
        pairs = pairs[(pairs[:, 0] % 2 == pairs[:, 1] % 2) & (pairs > 0).all(axis=1)]
    return Graph.from_edges(pairs, n, rng.choice([0.2, 1.0, 1.0, 3.0], len(pairs)))


def assert_optimal(model, objective, variables, values):
    """Compare CVXPY's optimum with its own objective at our solution."""
    best = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL, tol_gap_rel=1e-9, tol_gap_abs=1e-9)
    for variable, value in zip(variables, values, strict=True):
        variable.value = value
    assert objective.value == pytest.approx(best, rel=1e-6)
    assert model.objective_ == pytest.approx(objective.value, rel=1e-9)
    assert 0 <= model.duality_gap_ <= 1e-6 * best
    assert model.objective_ - model.duality_gap_ <= best * (1 + 2e-8)


@pytest.mark.parametrize("solver", ["admm", pytest.param("multigrid", marks=pytest.mark.slow)])
@pytest.mark.parametrize("feature_penalty", [0.0, 1.5])
@pytest.mark.parametrize("norm", [1, 2, np.inf])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.filterwarnings("ignore:Most clusters are single rows")
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_convex_clustering(seed, norm, feature_penalty, solver, monkeypatch):
    if solver == "multigrid":
        monkeypatch.setattr("bscc_models.clustering.solver.path.FEWEST_COMPILED", 0)
        monkeypatch.setattr("bscc_models.solvers.fusion.primal_dual.THIN", 0)
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(24, 5)) * [2, 1, 1, 0.3, 0.3] + 3
    X = X.round() if seed >= 2 else X  # ties
    X[-4:] = X[:4]
    graph, gamma = random_graph(rng, 24, seed % 2), [0.05, 0.4, 0.3, 1.0][seed]
    model = ConvexClustering(gamma, norm=norm, graph=graph, feature_penalty=feature_penalty).fit(X)
    A = cp.Variable(X.shape)
    objective = (
        cp.sum_squares(X - X.mean(axis=0) - A) / 2
        + gamma * graph.weights @ cp.norm(graph.incidence() @ A, norm, axis=1)
        + feature_penalty * model.feature_weights_ @ cp.norm(A, 2, axis=0)
    )
    centred = (model.centers_ - X.mean(axis=0)) * model.selected_features_
    assert_optimal(model, objective, [A], [centred])
    assert len(np.unique(model.centers_, axis=0)) == model.n_clusters_


@pytest.mark.parametrize("sparsity", [0.0, 0.6])
@pytest.mark.parametrize("shape", [(None, 40), (60, 20), (15, 40), (20, 130)])
@pytest.mark.parametrize("seed", range(4))
def test_fused_lasso(seed, shape, sparsity):
    rng, (n, p) = np.random.default_rng(seed), shape
    graph, alpha = random_graph(rng, p, seed % 2), [0.1, 1.0, 0.5, 3.0][seed]
    truth = rng.choice([0.0, 2.0], p)
    X = np.eye(p) if n is None else rng.normal(size=(n, p)) + 1
    if n is not None and seed >= 2:
        X[-3:], X[:, -1], X[:, 3] = X[:3], X[:, 1], 0.0  # repeated rows and columns, an empty one
    y = (X @ truth + rng.normal(size=len(X))).round()
    model = GraphFusedLasso(graph, alpha, sparsity=sparsity).fit(None if n is None else X, y)
    beta, intercept = cp.Variable(p), cp.Variable()
    objective = (
        cp.sum_squares(y - X @ beta - (n is not None) * intercept) / 2
        + alpha * graph.weights @ cp.abs(graph.incidence() @ beta)
        + alpha * sparsity * cp.norm1(beta)
    )
    assert_optimal(model, objective, [beta, intercept], [model.coef_, model.intercept_])


@pytest.mark.parametrize("method", ["admm", "iwls"])
@pytest.mark.parametrize("family", ["logistic", "gaussian", "poisson"])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.filterwarnings("ignore::bscc_models.ModelWarning")
def test_network_lasso(seed, family, method):
    """Seeds 0 and 1 give a graph; 2 and 3 build it from tied positions; 3 is adaptive."""
    rng, n, alpha = np.random.default_rng(seed), 40, [0.1, 0.5, 0.3, 0.6][seed]
    X = np.column_stack([rng.normal(size=(n, 2)), rng.integers(5, size=(n, 2))])
    X[-4:] = X[:4]
    mean = FAMILIES[family].mean(np.where(X[:, 2] < 2, 1.0, -1.0) * X[:, 0] + 0.5)
    draw = {
        "logistic": lambda m: rng.binomial(1, m),
        "gaussian": rng.normal,
        "poisson": rng.poisson,
    }
    y = draw[family](mean)
    settings = {"covariates": [0, 1], "standardize": False, "adaptive": seed == 3, "method": method}
    if seed < 2:
        settings["graph"] = random_graph(rng, n, seed)
    else:
        settings |= {"graph_features": [2, 3], "n_neighbors": 3}
    make = NetworkLassoClassifier if family == "logistic" else NetworkLassoRegressor
    settings |= {} if family == "logistic" else {"family": family}
    model = make(alpha=alpha, **settings).fit(X, y)
    if seed != 3:
        np.testing.assert_allclose(model.edge_penalties_, alpha * model.graph_.weights)

    design = np.column_stack([np.ones(n), X[:, :2]])
    B = cp.Variable((model.graph_.n_nodes, 3))
    eta = cp.sum(cp.multiply(design, B[model.nodes_]), axis=1)
    cumulant = {"logistic": cp.logistic, "gaussian": lambda e: e**2 / 2, "poisson": cp.exp}[family]
    centre = np.tile(fit_pooled(FAMILIES[family], design.T, y), (n, 1))
    objective = (
        cp.sum(cumulant(eta)) - y @ eta + FAMILIES[family].conjugate(y).sum()
        + model.ridge_ / 2 * cp.sum_squares(B[model.nodes_] - centre)
        + model.edge_penalties_ @ cp.norm(model.graph_.incidence() @ B, 2, axis=1)
    )  # fmt: skip
    ours = np.empty(B.shape)
    ours[model.nodes_] = np.column_stack([model.intercept_, model.coef_])
    assert_optimal(model, objective, [B], [ours])
