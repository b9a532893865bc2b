"""The kernel for many signals keeps the joint law of parameters and data.

Plain NumPy draws both from the model on a lattice with about ten regions. Sweeps that start there
must leave the mean of every statistic where it was.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy import stats

from bscc_models.models import signal_regions
from samplers.forest.partition import Partition
from samplers.forest.prior import log_partition_probability
from samplers.forest.topology import topology
from samplers.padding import pad
from samplers.signals import Guess, SignalKernel, SignalPrior, SignalProblem, Signals
from samplers.signals.state import SignalPosition
from tests.checks import assert_agree, assert_lowers_for_cuda
from tests.samplers.forest.simulation import lattice_edges, partition_statistics, prior_partitions

P, PADDED, D, EDGES = 64, 100, 3, lattice_edges(8)
_FIXED = np.random.default_rng(1)
WEIGHTS = _FIXED.uniform(0.4, 2.5, P)
COLUMNS = np.column_stack([np.ones(P), np.arange(P) / P + _FIXED.normal(0, 0.3, P)])
MISSING = (_FIXED.random((P, D)) < 0.12) | np.isin(np.arange(P), [9, 10, 18, 63])[:, None]
_ENDS = np.eye(P)[EDGES[:, 0]] - np.eye(P)[EDGES[:, 1]]
HYPER = {
    "noise_scatter": np.array([1.0, 4.0, 0.5]),
    "coef_deviations": np.array([3.0, 0.7]),
    "correlations": np.array([0.0, 0.6, 0.95]),
    "correlation_chances": np.array([0.3, 0.3, 0.4]),
    "inflations": np.array([1.0, 2.0, 6.0]),
    "inflation_counts": np.array([10.0, 3.0, 1.0]),
    "tau0": 1.5,
    "c": 0.1,
}
PRECISIONS = np.array(
    [
        (1 - r) * np.eye(P) + r * _ENDS.T @ _ENDS * P / (2 * len(EDGES))
        for r in HYPER["correlations"]
    ]
)
ROOTS = np.linalg.cholesky(np.linalg.inv(PRECISIONS))


def simulate(rng, labels):
    """Return a position and complete data."""
    unmixing = rng.normal(size=(D, D)) / np.sqrt(HYPER["noise_scatter"])[:, None]
    precision, count = rng.standard_cauchy(D) ** -2, labels.max() + 1
    values = rng.normal(size=(P, D)) * HYPER["tau0"] / np.sqrt(precision)
    values[count:] = 0
    coef = rng.normal(size=(2, D)) * HYPER["coef_deviations"][:, None]
    index = rng.choice(3, D, p=HYPER["correlation_chances"])
    shares = rng.dirichlet(HYPER["inflation_counts"])
    inflation = rng.choice(3, P, p=shares).astype(np.int32)
    noise = np.einsum("jab,bj->aj", ROOTS[index], rng.normal(size=(P, D)))
    scale = HYPER["inflations"][inflation] / np.sqrt(WEIGHTS)
    y = (COLUMNS @ coef + values[labels] + scale[:, None] * noise) @ np.linalg.inv(unmixing)
    partition = Partition(labels, count, np.zeros((P, 1)), labels, labels, count)
    rest = unmixing, precision, index, inflation, np.log(shares)
    return SignalPosition(partition, values, coef, noise, *rest), y


def problem(y, smallest):
    prior = SignalPrior(log_dets=np.linalg.slogdet(PRECISIONS)[1], smallest=smallest, **HYPER)
    guess = Guess(np.eye(D), np.ones(D), np.zeros((2, D)), np.zeros(P, int))
    data = Signals.of(np.where(MISSING, np.nan, y), COLUMNS, WEIGHTS)
    return SignalProblem(topology(P, EDGES), data, prior, guess)


@jax.jit
def swept(keys, positions, ys, shared):
    def run(case):
        key, position, y = case
        own = shared._replace(data=shared.data._replace(y=y))

        def sweep(position, key):
            return SignalKernel().sweep(key, position, own, jnp.int32(0), jnp.bool_(False))[0], ()

        return jax.lax.scan(sweep, position, jax.random.split(key, 6))[0]

    return jax.lax.map(run, (keys, positions, ys))


def statistics(at):
    labels, rho = at.partition.labels, HYPER["correlations"][at.correlation]
    steps = np.diff(at.noise[:, EDGES], axis=2)[:, :, 0]
    border = labels[:, EDGES[:, 0]] != labels[:, EDGES[:, 1]]
    standard = at.values * np.sqrt(at.precision)[:, None]
    mean = np.take_along_axis(standard, labels[..., None], 1)
    columns = [
        partition_statistics(labels, EDGES),
        rho,
        np.log(at.precision),
        (at.unmixing**2).sum(axis=2),
        np.linalg.slogdet(at.unmixing)[1],
        (at.coef**2).sum(axis=2),
        (standard**2).sum(axis=1),
        (at.noise**2 * (1 - rho[:, None])).mean(axis=1),
        (at.noise[..., 0] * at.noise[..., 1]).mean(axis=1),
        (at.noise**2)[:, MISSING.any(axis=1)].mean(axis=(1, 2)),
        (steps**2 * rho[:, None]).mean(axis=1),
        ((steps**2).sum(axis=2) * border).sum(axis=1) / (1 + border.sum(axis=1)),
        (mean * at.noise).mean(axis=(1, 2)),
        at.inflation.mean(axis=1),
        at.inflation[:, MISSING.any(axis=1)].mean(axis=1),
        at.log_shares,
    ]
    return np.column_stack(columns)


def resized(at, size):
    """Give a batch of positions more nodes, or fewer."""

    def resize(array):
        return pad(array[:, :size], len(array), size)

    labels = resize(at.partition.labels)
    partition = at.partition._replace(labels=labels, parent=labels, order=labels)
    return at._replace(partition=partition, noise=resize(at.noise), inflation=resize(at.inflation))


@pytest.mark.slow
@pytest.mark.parametrize("smallest", [pytest.param(1, marks=pytest.mark.exhaustive), 2])
def test_no_statistic_drifts(smallest, x64):
    """The problem is padded, as in every fit."""
    rng, count = np.random.default_rng(0), 1000
    partitions = prior_partitions(rng, EDGES, HYPER["c"], count * (1 if smallest == 1 else 5))
    cases = [simulate(rng, z) for z in partitions if np.bincount(z).min() >= smallest][:count]
    before, ys = jax.tree.map(lambda *each: np.stack(each), *cases)
    shared, ys = problem(ys[0], smallest).padded(PADDED), pad(ys * ~MISSING, len(ys), PADDED)
    keys = jax.random.split(jax.random.key(0), count)
    after = jax.tree.map(np.asarray, swept(keys, resized(before, PADDED), ys, shared))
    assert not after.noise[:, P:].any()
    old, new = statistics(before), statistics(resized(after, P))
    assert old[:, 0].mean() > (9 if smallest == 1 else 2)
    assert (old[:, 0] != new[:, 0]).sum() > 150  # the sweeps do change the number of regions
    assert_agree((new - old)[None], 0.0)


def test_the_zoo_model_has_the_density_that_the_simulator_draws_from(x64):
    rng = np.random.default_rng(0)
    labels = (np.arange(P) // 24).astype(np.int32)
    at, y = simulate(rng, labels)
    tiny = jax.tree.map(jnp.asarray, problem(y, 2))
    sites = SignalKernel().sites(at, tiny)
    np.testing.assert_allclose(sites["imputed"], y[MISSING])
    sites |= {"cluster_value": sites["cluster_value"][:3]}
    given = {"columns": COLUMNS, "weights": WEIGHTS, "capacity": 3, **HYPER}
    arguments = tiny.graph, np.where(MISSING, np.nan, y)
    found = jax.jit(lambda sites: log_density(signal_regions, arguments, given, sites)[0])(sites)
    scales = HYPER["inflations"][at.inflation] / np.sqrt(WEIGHTS)
    terms = [
        jax.jit(log_partition_probability)(labels, tiny.graph, HYPER["c"]),
        stats.norm.logpdf(at.unmixing.T, scale=HYPER["noise_scatter"] ** -0.5),
        stats.betaprime.logpdf(at.precision, 0.5, 0.5),  # 1/λ², for a half-Cauchy λ
        np.log(HYPER["correlation_chances"][at.correlation]),
        stats.norm.logpdf(at.values[:3], scale=HYPER["tau0"] / np.sqrt(at.precision)),
        stats.norm.logpdf(at.coef.T, scale=HYPER["coef_deviations"]),
        stats.dirichlet.logpdf(np.exp(at.log_shares), HYPER["inflation_counts"]),
        at.log_shares[at.inflation],
        [
            stats.multivariate_normal.logpdf(source, cov=np.linalg.inv(PRECISIONS[index]))
            for source, index in zip(at.noise.T, at.correlation, strict=True)
        ],
        (P + 3 + 2) * np.linalg.slogdet(at.unmixing)[1] - D * np.log(scales).sum(),
    ]
    np.testing.assert_allclose(found, sum(np.sum(term) for term in terms))


@pytest.mark.slow
def test_the_zoo_model_simulates(x64):
    def simulated(key):
        model = handlers.seed(signal_regions, key)
        trace = handlers.trace(model).get_trace(topology(P, EDGES), n_signals=2, c=0.1)
        return {name: site["value"] for name, site in trace.items() if site["type"] == "sample"}

    draws = jax.lax.map(simulated, jax.random.split(jax.random.key(0), 300))
    draws = jax.tree.map(np.asarray, draws)
    assert min(np.bincount(labels).min() for labels in draws["labels"]) == 2
    mean = draws["coef"] + np.take_along_axis(draws["cluster_value"], draws["labels"][..., None], 1)
    noise = (draws["y"] - mean) @ draws["unmixing"] / np.array([1, 3, 10])[draws["inflation"], None]
    rho = np.array([0.0, 0.5, 0.9, 0.99])[draws["correlation"]]
    rough = ((_ENDS @ noise) ** 2).sum(axis=1) / (2 * len(EDGES))
    assert_agree(((1 - rho) * (noise**2).mean(axis=1) + rho * rough)[None], 1.0)


@pytest.mark.slow
def test_it_lowers_for_cuda():
    assert_lowers_for_cuda(SignalKernel(), problem(np.zeros((P, D)), 2))
