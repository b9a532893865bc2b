"""The data and hyperparameters of a segmented GLM, and a chain's position in it."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from samplers.forest.topology import Topology
from samplers.network.problem import shared_sizes
from samplers.network.response import Response
from samplers.padding import pad
from samplers.pytree import Pytree

SMOOTHNESS = (0.2, 0.4)  # the mean and the s.d. of its logarithm


class SegmentPrior(NamedTuple):
    """The hyperparameters that ``bscc_models.models.segmented_glm`` describes."""

    c: Any = 0.5
    min_size: Any = 0.0
    common_scale: Any = 2.5
    jump_scale: Any = 0.2
    background_scale: Any = 0.2
    noise_scale: Any = 0.01


class Coefficients(NamedTuple):
    """What all segments have in common (d,), their jumps from it (K, v), and the waves' (m,)."""

    common: Array
    jump: Array
    wave: Array


class Scales(NamedTuple):
    """The jumps' variances (v,), the background's amplitude and smoothness, and the noise."""

    jump_variance: Array
    amplitude: Array
    smoothness: Array
    sigma2: Array


class Segments(NamedTuple):
    """A partition, and the forest that it is cut from, with its nodes leaves first."""

    labels: Array
    count: Array  # type: ignore[assignment]
    parent: Array
    order: Array


class State(NamedTuple):
    """All that a chain samples."""

    segments: Segments
    coef: Coefficients
    scales: Scales


@dataclass(frozen=True)
class SegmentProblem(Pytree):
    """The one argument of ``SegmentForest``; `segment_problem` builds it."""

    design: Any  # (rows, d)
    response: Response
    nodes: Any  # (rows,)
    sizes: Any  # (n_nodes,), the rows at each node
    graph: Topology
    waves: Any  # (n_nodes, m)
    spectrum: Any  # (m,)
    prior: SegmentPrior
    n_varying: int = field(metadata={"static": True})
    max_segments: int = field(metadata={"static": True})

    def padded(self, n_waves: int = 0) -> "SegmentProblem":
        """Return a problem of a shared size with the same posterior, and room for ``n_waves``.

        The sites over nodes and waves get longer.
        """
        graph = self.graph
        n_rows, n_nodes, n_edges = shared_sizes(len(self.design), graph.n_nodes, int(graph.n_edges))
        n_waves = max(n_waves, len(self.spectrum)) if len(self.spectrum) else 0
        rows = {
            name: pad(getattr(self.response, name), n_rows) for name in ("y", "offset", "weights")
        }
        return replace(
            self,
            design=pad(self.design, n_rows),
            response=replace(self.response, **rows),
            nodes=pad(self.nodes, n_rows),
            sizes=pad(self.sizes, n_nodes),
            graph=graph.padded(n_nodes, n_edges),
            waves=pad(self.waves, n_nodes, n_waves),
            spectrum=pad(self.spectrum, n_waves),
        )

    def node_sums(self, rows: Array) -> Array:
        """Add up the rows' values at their nodes."""
        return jax.ops.segment_sum(rows, self.nodes, len(self.sizes))

    def node_coef(self, coef: Coefficients, labels: Array) -> Array:
        """Return each node's coefficients (n_nodes, d), with the background in the first."""
        spare = len(coef.common) - self.n_varying
        own = coef.common + jnp.pad(coef.jump[labels], ((0, 0), (0, spare)))
        return own.at[:, 0].add(self.waves @ coef.wave)

    def predictor(self, coef: Coefficients, labels: Array) -> Array:
        """Return each row's η, less its offset."""
        return jnp.sum(self.design * self.node_coef(coef, labels)[self.nodes], axis=1)


def wave_scales(spectrum: Array, amplitude: Array, smoothness: Array) -> Array:
    """Return the waves' standard deviations, whose squares add up to the amplitude's."""
    shares = spectrum**smoothness
    return amplitude * jnp.sqrt(shares / shares.sum())


def segment_problem(
    design: ArrayLike,
    graph: Topology,
    y: ArrayLike,
    *,
    family: str = "gaussian",
    nodes: ArrayLike | None = None,
    offset: ArrayLike = 0.0,
    weights: ArrayLike = 1.0,
    n_varying: int | None = None,
    waves: ArrayLike | None = None,
    spectrum: ArrayLike = 1.0,
    max_segments: int = 24,
    **prior: float,
) -> SegmentProblem:
    """Set up, on the host, the posterior of ``segmented_glm`` with the same arguments."""
    rows, response = np.asarray(design, float), Response.of(y, family, offset, weights)
    at = np.arange(len(rows)) if nodes is None else np.asarray(nodes, np.int64)
    basis = np.zeros((graph.n_nodes, 0)) if waves is None else np.asarray(waves, float)
    if max_segments < graph.n_components:
        raise ValueError(f"max_segments must be at least {graph.n_components}, one a component.")
    return SegmentProblem(
        design=rows,
        response=response,
        nodes=at,
        sizes=np.bincount(at, minlength=graph.n_nodes).astype(float),
        graph=graph,
        waves=basis,
        spectrum=np.full(basis.shape[1], spectrum, float),
        prior=SegmentPrior(*map(float, SegmentPrior(**prior))),
        n_varying=n_varying or rows.shape[1],
        max_segments=max_segments,
    )
