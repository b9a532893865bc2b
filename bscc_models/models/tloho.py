"""T-LoHo: the low-rank horseshoe on a random partition of a graph (Lee, Luo and Sang, 2021)."""

from functools import singledispatch

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from bscc_models.models.scales import sample_precision
from samplers.forest.prior import log_cut_probabilities, log_partition_probability, random_partition
from samplers.forest.topology import Topology
from samplers.tloho import BinomialCounts, GaussianMeans, PoissonCounts, Problem, Regression
from samplers.tloho.denoising import NodeData, NodeSums
from samplers.tloho.state import Likelihood


class ForestPartition(dist.Distribution):
    """The partitions that come from cutting a random spanning forest of a graph.

    A forest's probability is proportional to the product of its edge weights, the number of
    clusters has P(K) ∝ (1 - c)^K, and the cut edges are uniform. A value is a vector of labels,
    and ``log_prob`` is that of the partition, however its clusters are numbered. It needs float64,
    and ``log_prob`` takes O(p³) time.
    """

    pytree_data_fields = ("graph", "c")

    def __init__(self, graph: Topology, c: float | Array) -> None:
        self.graph, self.c = jax.tree.map(jnp.asarray, graph), jnp.asarray(c)
        super().__init__(event_shape=(graph.n_nodes,))

    @constraints.dependent_property(is_discrete=True, event_dim=1)
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        return constraints.independent(constraints.integer_interval(0, self.graph.n_nodes - 1), 1)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:  # type: ignore[override]
        def one(key: Array) -> Array:
            count_key, partition_key = jax.random.split(key)
            n_cuts = jax.random.categorical(count_key, log_cut_probabilities(self.graph, self.c))
            return random_partition(partition_key, self.graph, n_cuts)[2]

        draws = jax.lax.map(one, jax.random.split(key, int(np.prod(sample_shape))))
        return draws.reshape(*sample_shape, -1)

    def log_prob(self, value: Array) -> Array:  # type: ignore[override]
        def one(labels: Array) -> Array:
            return log_partition_probability(labels, self.graph, self.c)

        return jnp.vectorize(one, signature="(p)->()")(jnp.asarray(value, jnp.int32))


def tloho(problem: Problem, capacity: int | None = None) -> None:
    """Regression or denoising with values that are constant on the clusters of a graph.

    Given ``labels``, a cluster of N nodes has the value N(0, σ²τ²λ²/N), where 1/λ² is
    ``local_precision``; counts have σ² = 1. Condition on ``labels`` to use NUTS or SVI.

    Parameters
    ----------
    problem : samplers.tloho.Problem
    capacity : int, optional
        The length of ``cluster_value``, by default p. Entries that no label points to follow
        the prior of a one-node cluster and touch nothing else.
    """
    graph, data, prior, _ = problem
    labels = jnp.asarray(numpyro.sample("labels", ForestPartition(graph, prior.c)))
    tau = numpyro.sample("tau", dist.HalfCauchy(prior.tau0))
    sigma2 = 1.0
    if isinstance(data, Regression | GaussianMeans):
        sigma2 = numpyro.sample("sigma2", dist.InverseGamma(prior.noise_shape, prior.noise_rate))
    precision = sample_precision("local", prior.shrinkage, jnp.ones(capacity or graph.n_nodes))
    sizes = jnp.bincount(labels, length=len(precision))
    numpyro.deterministic("n_clusters", jnp.count_nonzero(sizes))
    deviation = tau * jnp.sqrt(sigma2 / (precision * jnp.maximum(sizes, 1)))
    value = jnp.asarray(numpyro.sample("cluster_value", dist.Normal(0.0, deviation).to_event(1)))
    _observe(data, value[labels], jnp.sqrt(sigma2))


@singledispatch
def _observe(data: Likelihood, values: Array, sigma: Array) -> None:
    raise TypeError(f"The T-LoHo model has no likelihood for {type(data).__name__}.")


@_observe.register
def _regression(data: Regression, values: Array, sigma: Array) -> None:
    mean, y = values @ data.features[:, 1:], data.y
    if data.means is not None:
        intercept = numpyro.sample("intercept", dist.ImproperUniform(constraints.real, (), ()))
        mean, y = mean + data.means[0] @ values + intercept, y + data.means[1]
    with numpyro.plate("row", len(y)):
        numpyro.sample("y", dist.Normal(mean, sigma), obs=y)


@_observe.register
def _gaussian(data: GaussianMeans, values: Array, sigma: Array) -> None:
    weight = _exposures(data)
    law = dist.Normal(_baseline(data) + values, sigma / jnp.sqrt(weight))
    _observe_nodes(data, law, data.offset + NodeSums.of(data.features).total / weight)


@_observe.register
def _poisson(data: PoissonCounts, values: Array, sigma: Array) -> None:
    level = jnp.clip(_baseline(data) + values, -600, 600)  # a region without cases can be anywhere
    law = dist.Poisson(_exposures(data) * jnp.exp(level))
    _observe_nodes(data, law, NodeSums.of(data.features).total)


@_observe.register
def _binomial(data: BinomialCounts, values: Array, sigma: Array) -> None:
    law = dist.Binomial(_exposures(data), logits=_baseline(data) + values)
    _observe_nodes(data, law, NodeSums.of(data.features).total)


def _baseline(data: NodeData) -> Array:
    if data.baseline is None:
        return data.offset
    return data.offset + numpyro.sample("intercept", dist.Normal(*data.baseline))


def _exposures(data: NodeData) -> Array:
    exposure = NodeSums.of(data.features).exposure
    return jnp.where(exposure > 0, exposure, 1.0)


def _observe_nodes(data: NodeData, law: dist.Distribution, y: Array) -> None:
    with numpyro.plate("node", len(y)):
        numpyro.sample("y", law.mask(NodeSums.of(data.features).exposure > 0), obs=y)
