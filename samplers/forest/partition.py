"""A partition whose regions' values are integrated out, with the forest that it is cut from."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from samplers.forest.clusters import edge_kinds, log_cut_odds, tally
from samplers.forest.topology import Topology
from samplers.padding import pad


class Partition(NamedTuple):
    """What the collapsed moves carry.

    Attributes
    ----------
    labels : (p,)
        From 0 up to ``count``.
    totals : (capacity, F)
        The sums of each region's features; 0 from ``count`` on.
    parent, order : (p,)
        The forest, and its nodes leaves first.
    peak : scalar
        The most regions there have been.
    """

    labels: Array
    count: Array  # type: ignore[assignment]
    totals: Array
    parent: Array
    order: Array
    peak: Array

    @property
    def capacity(self) -> int:
        return self.totals.shape[-2]

    @property
    def active(self) -> Array:
        return jnp.arange(self.capacity) < self.count

    @property
    def is_full(self) -> Array:
        """Whether a cut may have been refused for want of room."""
        return (self.peak >= self.capacity) & (self.capacity < len(self.labels))

    def heads(self, graph: Topology) -> Array:
        """Flag the roots, and the nodes just below a cut."""
        return ~edge_kinds(self.labels, self.parent)[1] & graph.is_real

    def tallied(self, features: Array) -> "Partition":
        """Sum the totals afresh, after the labels or the features have changed."""
        empty = jnp.zeros((self.capacity, features.shape[1]))
        return self._replace(totals=tally(empty, self.labels, features))

    def padded(self, capacity: int) -> "Partition":
        """Make room for ``capacity`` regions, on the host."""
        return self._replace(totals=pad(self.totals, capacity))


def odds_table(graph: Topology, c: float | Array, capacity: int) -> Array:
    """Return `log_cut_odds` for each count up to ``capacity``, where no more cuts are allowed."""
    return log_cut_odds(jnp.arange(capacity + 1), graph, c).at[-1].set(-jnp.inf)
