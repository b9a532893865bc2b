"""A random partition of a graph, with values of one kind in its regions."""

from functools import singledispatch

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from bscc_models.models.sites import sample_array
from bscc_models.models.tloho import ForestPartition
from samplers.forest.kernel import RegionProblem
from samplers.forest.kinds import Kind, Level, Rate, Vector


def regions_of_kind(problem: RegionProblem, capacity: int | None = None) -> None:
    """Independent regions under the spanning-forest prior: the model that `RegionKernel` samples.

    `Level`, `Vector` and `Rate` have their values as sites, and the data as ``y``. Any other kind
    enters through its marginal likelihood, as the factor ``marginal``.

    Parameters
    ----------
    problem : samplers.forest.kernel.RegionProblem
    capacity : int, optional
        The size of the plate ``cluster``, by default p. Rows that no label points to follow the
        prior and touch nothing else.
    """
    graph, kind, c, _ = problem
    labels = jnp.asarray(numpyro.sample("labels", ForestPartition(graph, c)))
    numpyro.deterministic("n_clusters", jnp.count_nonzero(jnp.bincount(labels, length=len(labels))))
    _regions(kind, labels, numpyro.plate("cluster", capacity or graph.n_nodes))


@singledispatch
def _regions(kind: Kind, labels: Array, clusters: numpyro.plate) -> None:
    totals = jax.ops.segment_sum(kind.features, labels, clusters.size)
    scores = jax.vmap(kind.log_marginal)(totals)
    numpyro.factor("marginal", jnp.sum(scores, where=totals[:, 0] > 0))


@_regions.register
def _levels(kind: Level, labels: Array, clusters: numpyro.plate) -> None:
    with clusters:
        variance = sample_array("variance", dist.InverseGamma(kind.shape, kind.rate))
        level = sample_array("level", dist.Normal(0.0, jnp.sqrt(kind.spread * variance)))
    _, seen, weight, total, _ = kind.features.T
    weight = jnp.where(seen, weight, 1.0)
    _observe(dist.Normal(level[labels], jnp.sqrt(variance[labels] / weight)), total / weight, seen)


@_regions.register
def _vectors(kind: Vector, labels: Array, clusters: numpyro.plate) -> None:
    seen, total = kind.features[:, 1] > 0, kind.features[:, 2:]
    with clusters:
        law = dist.Normal(jnp.zeros(total.shape[1]), jnp.sqrt(kind.spread))
        vector = sample_array("vector", law.to_event(1))
    weight = jnp.where(seen, kind.features[:, 1], 1.0)[:, None]
    _observe(dist.Normal(vector[labels], weight**-0.5).to_event(1), total / weight, seen)


@_regions.register
def _rates(kind: Rate, labels: Array, clusters: numpyro.plate) -> None:
    with clusters:
        rate = sample_array("rate", dist.Gamma(kind.shape, kind.shape / kind.mean))
    _, exposure, y = kind.features.T
    _observe(dist.Poisson(jnp.where(exposure > 0, exposure, 1.0) * rate[labels]), y, exposure)


def _observe(law: dist.Distribution, y: Array, weight: Array) -> None:
    with numpyro.plate("node", len(y)):
        numpyro.sample("y", law.mask(weight > 0), obs=y)
