"""Moves of the borders with the coefficients held fixed, under each family's exact likelihood."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from samplers.forest.clusters import tally
from samplers.forest.loops import add, get, one_kernel, put, repeat
from samplers.forest.shift import Branch, move_branches
from samplers.forest.spanning import leaves_first, uniform_forest
from samplers.forest.topology import Topology
from samplers.network.forest.problem import Coefficients, SegmentProblem, Segments
from samplers.random.streams import open_stream


class _Fits(NamedTuple):
    """The log-likelihood of every node's rows in every segment, and the sizes to keep."""

    table: Array  # (max_segments, n_nodes)
    node_sizes: Array
    spare: Array  # by how much each segment exceeds the least size

    def offer(self, branch: Branch, labels: Array) -> tuple[Array, Array]:
        flat, n_nodes = self.table.ravel(), len(labels)

        def count(index: Array, gain: Array) -> Array:
            node = get(branch.nodes, index)
            there, here = (get(flat, label * n_nodes + node) for label in (branch.new, branch.own))
            return gain + there - here

        gain, size = repeat(branch.size, count, jnp.zeros(())), branch.total(self.node_sizes)
        return jnp.where(size <= get(self.spare, branch.own), gain, -jnp.inf), size

    def accept(self, branch: Branch, note: Array) -> Self:
        return self._replace(spare=add(add(self.spare, branch.own, -note), branch.new, note))


def move_borders(
    key: Array,
    segments: Segments,
    coef: Coefficients,
    sigma2: Array,
    problem: SegmentProblem,
    rounds: int,
    passes: int,
) -> Segments:
    """In each round redraw the forest, and make ``passes`` that offer each border node a move."""
    graph, room = problem.graph, problem.max_segments
    shared = problem.design @ coef.common + (problem.waves @ coef.wave)[problem.nodes]

    def fit_in(segment: Array, table: Array) -> Array:
        eta = shared + problem.design[:, : problem.n_varying] @ get(coef.jump, segment)
        fits = problem.node_sums(problem.response.log_likelihoods(eta, sigma2))
        return put(table, segment, fits)

    table = repeat(segments.count, fit_in, jnp.zeros((room, graph.n_nodes)))

    def one_round(index: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
        forest_key, shift_key = jax.random.split(jax.random.fold_in(key, index))
        parent = uniform_forest(forest_key, graph, old[0])
        spare = tally(jnp.zeros(room), old[0], problem.sizes) - problem.prior.min_size
        fits = _Fits(table, problem.sizes, spare)
        return _shift(open_stream(shift_key), old[0], parent, graph, fits, jnp.int32(passes))

    labels, parent = repeat(rounds, one_round, (segments.labels, segments.parent))
    return Segments(labels, segments.count, parent, leaves_first(parent))


@one_kernel
def _shift(
    stream: Array, labels: Array, parent: Array, graph: Topology, fits: _Fits, passes: Array
) -> tuple[Array, Array]:
    return move_branches(stream, labels, parent, graph, fits, passes)[:2]
