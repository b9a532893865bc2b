"""Whole sweeps against the model's posterior, and broken sweeps that must not pass."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bscc_models.models.clustering import convex_clustering
from samplers.clustering import ConvexClusteringGibbs
from samplers.random import gig
from samplers.runner import run_chains
from samplers.scales import DirichletLaplace, Horseshoe, Scales
from samplers.scales.laplace import laplace_precision
from tests.checks import assert_agree, assert_lowers_for_cuda, run_under_numpyro
from tests.samplers.clustering.tiny import FORMULATIONS, PRIORS, X, oracle, summaries, tiny_problem

slow = pytest.mark.slow
EACH_PRIOR = [pytest.param(name, marks=[] if name == "horseshoe" else slow) for name in PRIORS]


def sampled(problem, solver="dense", sweeps=8000):
    chains = run_chains(
        ConvexClusteringGibbs(solver=solver), problem, num_chains=2, num_samples=sweeps
    )
    return summaries(chains.draws)


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize("prior", EACH_PRIOR)
@pytest.mark.exhaustive
def test_the_kernel_samples_its_model(prior, formulation):
    problem = tiny_problem(PRIORS[prior], formulation)
    assert_agree(sampled(problem), *oracle(problem))


@slow
def test_the_sparse_solver_with_a_missing_cell_and_no_column_prior():
    table = np.where([[1, 1], [1, 0], [1, 1]], X, np.nan)
    problem = tiny_problem(PRIORS["laplace"], "calibrated", table, feature_prior=None)
    assert_agree(sampled(problem, "sparse"), *oracle(problem))


@slow
def test_the_sparse_solver_under_the_horseshoe_as_large_tables_run():
    problem = tiny_problem(PRIORS["horseshoe"], "calibrated", feature_weights=None)
    assert_agree(sampled(problem, "sparse"), *oracle(problem))


@slow
@pytest.mark.exhaustive
def test_a_wide_table_whose_tight_groups_move_together():
    rng = np.random.default_rng(0)
    table = rng.normal(size=(3, 12)) + [[1.0], [1.0], [-2.0]] * rng.normal(size=12)
    problem = tiny_problem(
        PRIORS["horseshoe"], "calibrated", table, feature_prior=None, feature_weights=None
    )
    tight = problem.edges._replace(reference=np.array([9.0, 0.1, 2.5]))
    problem = problem._replace(edges=tight)
    assert_agree(sampled(problem), *oracle(problem, 450_000))


@slow
@pytest.mark.parametrize(("solver", "shape"), [("dense", (5, 20, 7)), ("sparse", (5, 4, 7))])
@pytest.mark.exhaustive
def test_idle_rows_columns_and_edges_leave_the_posterior_as_it_was(solver, shape):
    """Both shapes are wide, so that every move along a ridge is made."""
    problem = tiny_problem(PRIORS["horseshoe"], "calibrated", np.where(X == -0.5, np.nan, X))
    problem = problem._replace(edges=problem.edges._replace(reference=np.array([9.0, 0.1, 2.5])))
    kernel = ConvexClusteringGibbs(solver=solver)
    draws = run_chains(kernel, problem.padded(shape), num_chains=2, num_samples=8000).draws
    assert not draws["centers"][:, :, 3:].any()
    assert not draws["centers"][..., 2:].any()
    real = {"centers": np.s_[..., :3, :2], "edge": np.s_[..., :3], "feature": np.s_[..., :2]}
    draws = {name: each[real.get(name.split("_")[0], ...)] for name, each in draws.items()}
    assert_agree(summaries(draws), *oracle(problem))


@dataclass(frozen=True)
class HalvedShape(Horseshoe):
    def update(self, key, scales, s, q):
        return super().update(key, scales, s, (q + 1) / 2 - 1)


@dataclass(frozen=True)
class AppendixOrder(DirichletLaplace):
    """The shares τ, then ψ, then the total ν as if ψ were still integrated out."""

    def update(self, key, scales, s, q):
        keys, norms = jax.random.split(key, 3), jnp.sqrt(s)
        shares = gig(keys[0], self.concentration - q, 1.0, 2 * norms)
        shares /= shares.sum()
        stale = shares * scales.auxiliary.sum()
        psi = 1 / (laplace_precision(keys[1], 1 / stale, s) * stale**2)
        total = gig(keys[2], (self.concentration - q).sum(), 1.0, 2 * (norms / shares).sum())
        return Scales(1 / (psi * (shares * total) ** 2), shares * total)


@slow
@pytest.mark.parametrize(
    ("right", "wrong"),
    [(PRIORS["horseshoe"], HalvedShape(0.7)), (PRIORS["dirichlet_laplace"], AppendixOrder(1.2))],
    ids=["halved shape", "appendix order"],
)
@pytest.mark.exhaustive
def test_a_wrong_conditional_is_caught(right, wrong):
    problem = tiny_problem(right)
    broken = problem._replace(edges=problem.edges._replace(prior=wrong))
    expected = oracle(problem)
    with pytest.raises(AssertionError, match="standard errors"):
        assert_agree(sampled(broken, sweeps=40_000), *expected)


@slow
@pytest.mark.parametrize(
    ("chain_method", "prior", "feature_prior"),
    [
        ("sequential", "horseshoe", None),
        ("parallel", "neg", "laplace"),
        ("vectorized", "dirichlet_laplace", "horseshoe"),
    ],
)
@pytest.mark.exhaustive
def test_it_runs_under_numpyro_and_converts_to_arviz(chain_method, prior, feature_prior):
    problem = tiny_problem(PRIORS[prior], feature_prior=PRIORS.get(feature_prior))
    _, idata = run_under_numpyro(ConvexClusteringGibbs(convex_clustering), problem, chain_method)
    sigma2 = idata.posterior["sigma2"].to_numpy()
    assert sigma2.shape == (2, 20)
    assert len(np.unique(sigma2)) == 40
    assert idata.posterior["centers"].shape == (2, 20, 3, 2)
    assert list(idata.observed_data) == ["X"]


@pytest.mark.parametrize(
    ("prior", "feature_prior", "solver"),
    [("horseshoe", "neg", "dense"), ("dirichlet_laplace", "laplace", "sparse")],
)
def test_it_lowers_for_cuda(prior, feature_prior, solver):
    problem = tiny_problem(PRIORS[prior], feature_prior=PRIORS[feature_prior])
    assert_lowers_for_cuda(ConvexClusteringGibbs(solver=solver), problem)
