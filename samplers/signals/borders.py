"""Moves of border nodes between regions, with the regions' values held fixed."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from samplers.forest.loops import add, dot, get, one_kernel, put, repeat, when
from samplers.forest.shift import Branch, move_branches
from samplers.maps.precision import around
from samplers.signals.nodes import Gaps
from samplers.signals.state import Field, SignalPosition, SignalProblem


class _Ledger(NamedTuple):
    field: Field
    gaps: Gaps
    values: Array
    noise: Array
    spare: Array  # how many nodes each region may lose

    def fall(self, node: Array, change: Array) -> Array:
        """Return how far a node's noise falls when its mean changes. Its gaps keep their noise."""
        return get(self.field.pull, node) * self.gaps.seen_part(node, change)

    def offer(self, branch: Branch, labels: Array) -> tuple[Array, tuple]:
        """Add up the gains of moving the nodes one after another."""
        field, graph = self.field, self.field.graph
        change = get(self.values, branch.new) - get(self.values, branch.own)

        def gain_at(index: Array, total: Array) -> Array:
            node = get(branch.nodes, index)
            start = get(graph.first, node)

            def discount(earlier: Array, sums: Array) -> Array:
                other = get(branch.nodes, earlier)
                touches = repeat(
                    field.degree(node),
                    lambda offset, hit: hit | (get(graph.neighbors, start + offset) == other),
                    jnp.bool_(False),
                )
                return when(touches, lambda sums: sums - self.fall(other, change), sums)

            sums = repeat(index, discount, around(graph, self.noise, node))
            fall = self.fall(node, change)
            strain = field.diagonal(node) * (get(self.noise, node) - fall / 2)
            return total + dot(fall, strain - field.coupling * sums)

        smaller = get(self.spare, branch.own) - branch.size
        note = change, smaller, get(self.spare, branch.new) + branch.size
        return repeat(branch.size, gain_at, jnp.where(smaller < 0, -jnp.inf, 0.0)), note

    def accept(self, branch: Branch, note: tuple) -> Self:
        (change, smaller, larger), own, new = note, branch.own, branch.new

        def move(index: Array, noise: Array) -> Array:
            node = get(branch.nodes, index)
            return add(noise, node, -self.fall(node, change))

        spare = put(put(self.spare, own, smaller), new, larger)
        return self._replace(noise=repeat(branch.size, move, self.noise), spare=spare)


def shift_borders(
    stream: Array, position: SignalPosition, problem: SignalProblem, field: Field, gaps: Gaps
) -> tuple[SignalPosition, Array]:
    """Return the position and the number of nodes moved. The forest's order is left stale."""
    partition = position.partition
    sizes = partition.tallied(problem.graph.is_real[:, None]).totals[:, 0]
    ledger = _Ledger(field, gaps, position.values, position.noise, sizes - problem.prior.smallest)
    labels, parent, noise, n_moved = _shift(
        stream, partition.labels, partition.parent, ledger, jnp.asarray(problem.shifts)
    )
    partition = partition._replace(labels=labels, parent=parent)
    return position._replace(partition=partition, noise=noise), n_moved


@one_kernel
def _shift(stream: Array, labels: Array, parent: Array, ledger: _Ledger, passes: Array) -> tuple:
    labels, parent, ledger, n_moved = move_branches(
        stream, labels, parent, ledger.field.graph, ledger, passes
    )
    return labels, parent, ledger.noise, n_moved
