"""The sampled posterior is the enumerated one.

Each comparison takes the largest of about a hundred z-scores. With a limit of 5 it fails a correct
sampler about once in a thousand seeds.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer.util import log_density

from bscc_models.models.tloho import tloho
from samplers.runner import run_chains
from samplers.tloho import ArrayTLoHoKernel, GaussianMeans, Moves, PoissonCounts, Regression
from tests.checks import assert_agree
from tests.samplers.tloho.enumeration import GRAPHS, partition_prior, worst_error
from tests.samplers.tloho.problems import FAMILIES, KERNEL, RESPONSE, X, exact_posterior, problem

LIMIT = 5.0
PAPER = replace(KERNEL, algorithm="paper")
ARRAYS = ArrayTLoHoKernel(capacity=8)
MOVES = {  # shifts cannot change K, so they come with one jump to many passes
    "shifts": Moves(shifts=10, scans=0, recuts=0, jumps=1),
    "scans": Moves(shifts=0, scans=1, recuts=0, jumps=0),
    "jumps": Moves(shifts=0, scans=0, recuts=0, jumps=2),
    "recuts": Moves(shifts=0, scans=0, recuts=2, jumps=0),
}
slow = pytest.mark.slow


def sample(problem, kernel=KERNEL, sweeps=12_000):
    settings = {"num_warmup": 200, "num_samples": sweeps, "thinning": sweeps // 4000}
    draws = run_chains(kernel, problem, num_chains=1, **settings).draws
    return draws | {"labels": draws["labels"][..., :6]}


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize(
    ("family", "move"),
    [
        pytest.param(family, move, marks=() if family == "gaussian" else slow)
        for family in FAMILIES
        for move in MOVES
        if move != "recuts" or family == "regression"
    ],
)
@pytest.mark.exhaustive
def test_each_move_keeps_the_posterior(family, move, graph):
    tiny = problem(family, graph)
    draws = sample(tiny._replace(moves=MOVES[move]))
    assert worst_error(draws, *exact_posterior(family, graph)) < LIMIT
    assert (draws["n_clusters"].min(), draws["n_clusters"].max()) == (tiny.graph.n_components, 6)


@slow
@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("family", ["gaussian", "regression"])
@pytest.mark.exhaustive
def test_idle_nodes_edges_and_rows_leave_the_posterior_as_it_was(family, graph):
    padded, roomy = problem(family, graph).padded(9), replace(KERNEL, capacity=8)
    for name, moves in MOVES.items():
        if name != "recuts" or family == "regression":
            draws = sample(padded._replace(moves=moves), roomy)
            assert worst_error(draws, *exact_posterior(family, graph)) < LIMIT
            assert draws["n_clusters"].max() == 6


@slow
@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("family", ["regression", "gaussian", "poisson"])
@pytest.mark.exhaustive
def test_the_whole_array_sweep_keeps_the_posterior(family, graph):
    """The problems are padded, as the estimators' are. Each mix of moves leans on one kind."""
    padded = problem(family, graph).padded(9)
    for moves in (Moves(2, 0, 0, 1), Moves(0, 1, 0, 1)):
        draws = sample(padded._replace(moves=moves), ARRAYS, sweeps=4000)
        assert worst_error(draws, *exact_posterior(family, graph)) < LIMIT
        assert draws["n_clusters"].max() == 6


@slow
def test_the_whole_array_sweep_with_binomial_counts_another_prior_and_a_limit_that_binds():
    settings = "binomial", "cycles", "dirichlet_laplace"
    draws = sample(problem(*settings), replace(ARRAYS, capacity=3, max_capacity=3), sweeps=8000)
    allowed = {key: p for key, p in exact_posterior(*settings)[0].items() if len(set(key)) <= 3}
    total = sum(allowed.values())
    assert total < 0.8
    assert worst_error(draws, {key: p / total for key, p in allowed.items()}) < LIMIT


@slow
@pytest.mark.parametrize(
    ("family", "shrinkage"),
    [("gaussian", "dirichlet_laplace"), ("regression", "neg")],
)
@pytest.mark.exhaustive
def test_other_shrinkage_priors(family, shrinkage):
    draws = sample(problem(family, "cycles", shrinkage))
    assert worst_error(draws, *exact_posterior(family, "cycles", shrinkage)) < LIMIT


@slow
@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_flat_likelihood_gives_the_prior_back(graph):
    flat = {
        "regression": Regression.of(0 * X, RESPONSE, intercept=True),
        "poisson": PoissonCounts.of(np.full(6, np.nan)),
    }
    for family, data in flat.items():
        tiny = problem(family, graph)._replace(data=data)
        small_tau = 2 / np.pi * np.arctan(1 / tiny.prior.tau0)
        assert worst_error(sample(tiny), partition_prior(graph, tiny.prior.c), small_tau) < LIMIT


@slow
@pytest.mark.parametrize(
    ("forest", "graph"), [*(("uniform", graph) for graph in GRAPHS), ("minimum", "chain")]
)
@pytest.mark.exhaustive
def test_the_printed_algorithm(forest, graph):
    """The minimum forest is exact only on a graph that is its own spanning tree."""
    draws = sample(problem("regression", graph), replace(PAPER, forest=forest), sweeps=48_000)
    assert worst_error(draws, *exact_posterior("regression", graph)) < LIMIT


@slow
def test_the_comparison_fails_when_part_of_the_proposal_ratio_is_dropped(monkeypatch):
    def without_move_probabilities(count, graph):
        return jnp.log((graph.n_nodes - count) / (count + 1.0 - graph.n_components))

    monkeypatch.setattr("samplers.forest.jump.log_proposal_ratio", without_move_probabilities)
    compiled_afresh = replace(PAPER, max_capacity=7)
    draws = sample(problem("regression", "cycles"), compiled_afresh, sweeps=48_000)
    assert worst_error(draws, *exact_posterior("regression", "cycles")) > LIMIT


def with_baseline(tiny, mean, deviation, shift=0.0):
    """Move ``shift`` of the offset into a baseline that is sampled."""
    features = tiny.data.features.copy()
    features[:, 2] += shift * features[:, 1] * isinstance(tiny.data, GaussianMeans)
    data = replace(tiny.data, features=features, offset=tiny.data.offset - shift)
    return tiny._replace(data=replace(data, baseline=(np.float64(mean), np.float64(deviation))))


@slow
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.exhaustive
def test_a_baseline_that_its_prior_pins_gives_the_posterior_of_a_fixed_one(family):
    draws = sample(with_baseline(problem(family, "cycles"), 2.0, 1e-4, shift=2.0))
    assert worst_error(draws, *exact_posterior(family, "cycles")) < LIMIT


@slow
@pytest.mark.parametrize(
    ("family", "is_free"), [*((f, False) for f in FAMILIES), ("gaussian", True), ("poisson", True)]
)
@pytest.mark.exhaustive
def test_the_score_of_the_zoo_model_has_mean_zero_under_the_kernel(family, is_free, x64):
    tiny = problem(family, "cycles")
    tiny = with_baseline(tiny, 0.5, 1.5) if is_free else tiny
    draws = {name: each[0] for name, each in sample(tiny).items()}
    empty = np.arange(6) >= draws.pop("n_clusters")[:, None]
    spread = draws["tau"] * np.sqrt(draws.get("sigma2", 1.0))
    from_prior = spread[:, None] * np.random.default_rng(0).normal(size=empty.shape)
    draws["cluster_value"] = np.where(empty, from_prior, draws["cluster_value"])

    def log_joint(nudge, sites):
        """Stretch the scales and the values, and shift the intercept."""
        stretched = [name for name in ("tau", "sigma2", "cluster_value") if name in sites]
        moved = {name: sites[name] * jnp.exp(nudge[name]) for name in stretched}
        if "intercept" in sites:
            moved["intercept"] = sites["intercept"] + nudge["intercept"]
        jacobian = sum(nudge[name] * sites[name].size for name in stretched)
        return log_density(tloho, (tiny,), {}, sites | moved)[0] + jacobian

    zero = {name: 0.0 for name in ("tau", "sigma2", "cluster_value", "intercept") if name in draws}
    scores = jax.jit(jax.vmap(jax.grad(log_joint), (None, 0)))(zero, draws)
    assert_agree(np.column_stack(list(scores.values()))[None], 0.0)
