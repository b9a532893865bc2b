"""A GLM in each segment of a random partition of a graph."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from bscc_models.models.network import observe_rows
from bscc_models.models.sites import sample_array
from bscc_models.models.tloho import ForestPartition
from samplers.forest.topology import Topology, topology
from samplers.network.forest.problem import SMOOTHNESS, SegmentPrior, wave_scales

_DEFAULT = SegmentPrior()


class BoundedPartition(ForestPartition):
    """A `ForestPartition` given that it has at most ``most`` clusters, none below ``least`` rows.

    ``sizes`` counts each node's rows, and a whole component may be smaller. Draws are by
    rejection, and ``log_prob`` lacks its constant.
    """

    pytree_data_fields = ("sizes", "least", "most")  # type: ignore[assignment]

    def __init__(self, graph: Topology, c: Any, sizes: Array, least: Any, most: int) -> None:
        self.sizes, self.least, self.most = sizes, least, most
        super().__init__(graph, c)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:  # type: ignore[override]
        def redraw(search: tuple[Array, Array]) -> tuple[Array, Array]:
            key, draw_key = jax.random.split(search[0])
            fresh = ForestPartition.sample(self, draw_key, sample_shape)
            return key, jnp.where(self._allows(search[1])[..., None], search[1], fresh)

        key, first_key = jax.random.split(key)
        start = key, super().sample(first_key, sample_shape)
        return jax.lax.while_loop(lambda search: ~self._allows(search[1]).all(), redraw, start)[1]

    def log_prob(self, value: Array) -> Array:  # type: ignore[override]
        return jnp.where(self._allows(value), super().log_prob(value), -jnp.inf)

    def _allows(self, labels: Array) -> Array:
        component = self.graph.component

        def total(groups: Array, values: Array) -> Array:
            return jnp.bincount(groups, values, length=len(groups))[groups]

        def one(labels: Array) -> Array:
            is_whole = total(labels, jnp.ones_like(labels)) == total(
                component, jnp.ones_like(labels)
            )
            is_large = total(labels, self.sizes) >= self.least
            return (labels.max() < self.most) & jnp.all(is_whole | is_large)

        return jnp.vectorize(one, signature="(p)->()")(jnp.asarray(labels))


def segmented_glm(
    design: Any,
    graph: Any,
    y: Any = None,
    *,
    family: str = "gaussian",
    nodes: Any = None,
    offset: Any = 0.0,
    weights: Any = None,
    n_varying: int | None = None,
    waves: Any = None,
    spectrum: Any = 1.0,
    max_segments: int = 24,
    c: float = _DEFAULT.c,
    min_size: float = _DEFAULT.min_size,
    common_scale: float = _DEFAULT.common_scale,
    jump_scale: float = _DEFAULT.jump_scale,
    background_scale: float = _DEFAULT.background_scale,
    noise_scale: float = _DEFAULT.noise_scale,
) -> None:
    """Row i has η = offset + xᵀ(common + jump[its segment]) + background[its node].

    ``samplers.network.SegmentForest`` samples it, from a ``segment_problem`` of the same
    arguments. Condition on ``labels`` to use NUTS or SVI. It needs float64.

    Parameters
    ----------
    design : array of shape (rows, d)
        The first column is ones. Only the first ``n_varying`` columns have jumps; by default all.
    graph : Graph or Topology
    y : array of shape (rows,), optional
        Without it the model simulates.
    family : {"gaussian", "logistic", "poisson"}
    nodes, offset, weights : array of shape (rows,), optional
        Each row's node (by default its own), what is added to its η, and how often it counts.
    waves, spectrum : arrays of shape (n_nodes, m) and (m,), optional
        The background is ``waves @ wave``. The variances of ``wave`` are in proportion to
        spectrum ** ``smoothness``, which is log-normal, and add up to ``amplitude`` squared.
    max_segments, c, min_size
        ``labels`` cut a random spanning forest into K segments, with P(K) ∝ (1 − c)^K, given that
        K is at most ``max_segments`` and that no cut leaves fewer than ``min_size`` rows.
    common_scale, jump_scale, background_scale, noise_scale : float
        ``common`` is N(0, common_scale²), each column's ``jump_variance`` InverseGamma(1,
        jump_scale²), ``amplitude`` Weibull(background_scale, shape ½), and a Gaussian's
        ``sigma2`` InverseGamma(1, noise_scale).
    """
    if not isinstance(graph, Topology):
        graph = topology(graph.n_nodes, graph.edges, graph.weights)
    design = jnp.asarray(design, float)
    (n, d), v = design.shape, n_varying or design.shape[1]
    nodes = jnp.arange(n) if nodes is None else jnp.asarray(nodes)
    sizes = jnp.bincount(nodes, length=graph.n_nodes)
    labels = sample_array("labels", BoundedPartition(graph, c, sizes, min_size, max_segments))
    numpyro.deterministic(
        "n_clusters", jnp.count_nonzero(jnp.bincount(labels, length=max_segments))
    )
    with numpyro.plate("term", d):
        common = sample_array("common", dist.Normal(0.0, common_scale))
    with numpyro.plate("varying_term", v, dim=-1):
        variance = sample_array("jump_variance", dist.InverseGamma(1.0, jump_scale**2))
        with numpyro.plate("segment", max_segments, dim=-2):
            jump = sample_array("jump", dist.Normal(0.0, jnp.sqrt(variance)))
    coef = common + jnp.pad(jump[labels], ((0, 0), (0, d - v)))
    if waves is not None and (m := jnp.shape(waves)[1]):
        amplitude = sample_array("amplitude", dist.Weibull(background_scale, 0.5))
        smoothness = sample_array("smoothness", dist.LogNormal(*SMOOTHNESS))
        scales = wave_scales(jnp.full(m, spectrum, float), amplitude, smoothness)
        with numpyro.plate("frequency", m):
            wave = sample_array("wave", dist.Normal(0.0, scales))
        coef = coef.at[:, 0].add(numpyro.deterministic("background", jnp.asarray(waves) @ wave))
    numpyro.deterministic("coef", coef)
    eta = offset + jnp.sum(design * coef[nodes], axis=1)
    observe_rows(family, eta, y, weights, (1.0, noise_scale))
