"""What the kernel for many signals is given, and what it carries from sweep to sweep."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from samplers.forest.loops import get, repeat
from samplers.forest.partition import Partition
from samplers.forest.topology import Topology
from samplers.maps.precision import mean_degree, neighbor_sums
from samplers.padding import pad, padded_size
from samplers.scales import Horseshoe, ScalePrior

_FEWEST_GAPS = 128  # of a padded problem


class Signals(NamedTuple):
    """The data; build it with `of`.

    Attributes
    ----------
    y : (p, d)
        0 in the *gaps*, which are the missing cells.
    root_weight : (p,)
    columns : (p, J)
        The design beside the regions.
    gap_node, gap_signal, first_gap : (g + 1,), (g + 1,), (p + 1,)
        Node v's gaps are those from ``first_gap[v]`` up to ``first_gap[v + 1]``. The last is a
        spare, out of bounds, so that no array is empty.
    """

    y: Array
    root_weight: Array
    columns: Array
    gap_node: Array
    gap_signal: Array
    first_gap: Array

    @classmethod
    def of(cls, y: ArrayLike, columns: ArrayLike, weights: ArrayLike = 1.0) -> Self:
        """Wrap ``y``, NaN where missing, the design, and the nodes' positive weights."""
        y = np.asarray(y, float)
        node, signal = np.nonzero(np.isnan(y))
        gaps = np.append(node, len(y)), np.append(signal, 0), node.searchsorted(range(len(y) + 1))
        arrays: list[Any] = [
            np.nan_to_num(y),
            np.sqrt(np.broadcast_to(weights, len(y))),
            np.asarray(columns, float),
            *(each.astype(np.int32) for each in gaps),
        ]
        return cls(*arrays)

    def padded(self, n_nodes: int) -> Self:
        """Add rows of zeros, and spare gaps."""
        n_gaps = len(self.gap_node) - 1
        length = 1 + padded_size(n_gaps, _FEWEST_GAPS)
        return self._replace(
            y=pad(self.y, n_nodes),
            root_weight=pad(self.root_weight, n_nodes, fill=1),
            columns=pad(self.columns, n_nodes),
            gap_node=pad(self.gap_node[:-1], length, fill=n_nodes),
            gap_signal=pad(self.gap_signal, length),
            first_gap=pad(self.first_gap, n_nodes + 1, fill=n_gaps),
        )

    @property
    def n_seen(self) -> Array:
        """Count each node's observed cells."""
        return self.y.shape[1] - jnp.diff(self.first_gap)

    def over_gaps(self, node: Array, body: Callable[[Array, Any], Any], state: Any) -> Any:
        """Apply ``body(signal, state)`` for each of a node's missing signals."""
        start = get(self.first_gap, node)
        return repeat(
            get(self.first_gap, node + 1) - start,
            lambda offset, state: body(get(self.gap_signal, start + offset), state),
            state,
        )


class SignalPrior(NamedTuple):
    """The hyperparameters, which `bscc_models.models.signal_regions` describes.

    Attributes
    ----------
    noise_scatter : (d,)
    coef_deviations : (J,)
    correlations, correlation_chances, log_dets : (R,)
        The values of ρ, their probabilities, and log |(1 - ρ)I + ρL/d̄| for each.
    inflations, inflation_counts : (L,)
    """

    noise_scatter: Array
    coef_deviations: Array
    correlations: Array
    correlation_chances: Array
    log_dets: Array
    inflations: Array
    inflation_counts: Array
    smallest: int | Array = 2
    tau0: float | Array = 1.0
    c: float | Array = 0.5
    shrinkage: ScalePrior = Horseshoe()


class Guess(NamedTuple):
    """Where chains start, in the terms of `SignalPosition`; ``spread`` (d,) is a variance."""

    unmixing: Array
    spread: Array
    coef: Array
    inflation: Array


class SignalProblem(NamedTuple):
    """The one argument of `SignalKernel`.

    Attributes
    ----------
    shifts, recuts : int
        Passes of each move in a sweep.
    settling : int
        For this many sweeps of warm-up the noise has no correlation. Regions are far easier to
        merge than to find, so a chain starts with many.
    """

    graph: Topology
    data: Signals
    prior: SignalPrior
    guess: Guess
    shifts: int | Array = 4
    recuts: int | Array = 2
    settling: int | Array = 20

    def padded(self, n_nodes: int | None = None) -> "SignalProblem":
        """Return a problem of a shared size with the same posterior, on the host.

        Idle nodes have no noise. The sites by node get longer, and so does ``imputed``.
        """
        graph = self.graph.padded(n_nodes)
        guess = self.guess._replace(inflation=pad(self.guess.inflation, graph.n_nodes))
        return self._replace(graph=graph, data=self.data.padded(graph.n_nodes), guess=guess)


class SignalPosition(NamedTuple):
    """One state of a chain. ``values``, ``coef`` and ``noise`` have a column for each source.

    Attributes
    ----------
    partition
        Its totals are unused.
    values, coef : (capacity, d), (J, d)
    noise : (p, d)
        The residuals, times each node's `root_precision`. They fill the gaps too.
    unmixing : (d, d)
        A row of signals times this is a row of sources.
    precision : (d,)
        The values of a source have the variance τ₀² / precision.
    correlation, inflation : (d,), (p,)
        Indices into the prior's grids.
    log_shares : (L,)
        Of the nodes with each inflation.
    """

    partition: Partition
    values: Array
    coef: Array
    noise: Array
    unmixing: Array
    precision: Array
    correlation: Array
    inflation: Array
    log_shares: Array

    def mean(self, data: Signals) -> Array:
        """Return the sources' means, (p, d)."""
        return data.columns @ self.coef + self.values[self.partition.labels]

    def root_precision(self, problem: SignalProblem) -> Array:
        """Return what each node's residuals are multiplied by to give its ``noise``."""
        return problem.data.root_weight / problem.prior.inflations[self.inflation]


class Field(NamedTuple):
    """The law of ``noise``: source j has the precision ``own[j]`` I + ``coupling[j]`` L.

    Attributes
    ----------
    pull : (p,)
        How far a node's noise falls when its mean rises by 1. It is 0 where nothing is observed,
        so that the imputed data go along with the mean and do not hold it back.
    """

    graph: Topology
    own: Array
    coupling: Array
    pull: Array

    @classmethod
    def at(cls, position: SignalPosition, problem: SignalProblem) -> Self:
        rho = problem.prior.correlations[position.correlation]
        pull = position.root_precision(problem) * (problem.data.n_seen > 0) * problem.graph.is_real
        return cls(problem.graph, 1 - rho, rho / mean_degree(problem.graph), pull)

    def degree(self, node: Array) -> Array:
        return get(self.graph.first, node + 1) - get(self.graph.first, node)

    def diagonal(self, node: Array) -> Array:
        """Return one node's precisions given its neighbours, (d,)."""
        return self.own + self.coupling * self.degree(node)

    def laplacian(self, columns: Array) -> Array:
        """Multiply ``columns`` (p, any) by L."""
        return jnp.diff(self.graph.first)[:, None] * columns - neighbor_sums(self.graph, columns)

    def times(self, sources: Array) -> Array:
        """Multiply each column of ``sources`` (p, d) by its precision."""
        return self.own * sources + self.coupling * self.laplacian(sources)
