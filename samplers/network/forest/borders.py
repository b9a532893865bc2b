"""Moves of the borders with the segments' coefficients held fixed, under the exact likelihood."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from samplers.forest.clusters import tally
from samplers.forest.loops import add, dot, get, one_kernel, put, repeat
from samplers.forest.shift import Branch, Ledger, move_branches
from samplers.forest.spanning import leaves_first, uniform_forest
from samplers.forest.topology import Topology
from samplers.network.forest.conditional import Gram
from samplers.network.forest.problem import SegmentProblem, Segments, State, wave_scales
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


class _Waves(NamedTuple):
    """A Gaussian's fits with the background integrated out, which adds half the squared score.

    A background that is held has bent to each node's present segment, and would keep it there.
    """

    fits: _Fits
    loads: Array  # (n_nodes, m), the score of a unit force on each node's intercept
    pulls: Array  # (max_segments * n_nodes,), the force that each segment's jump takes from it
    score: Array  # (m,)

    def offer(self, branch: Branch, labels: Array) -> tuple[Array, tuple[Array, Array]]:
        def count(index: Array, change: Array) -> Array:
            node, n_nodes = get(branch.nodes, index), len(labels)
            there, here = (get(self.pulls, k * n_nodes + node) for k in (branch.new, branch.own))
            return change + (here - there) * get(self.loads, node)

        gain, size = self.fits.offer(branch, labels)
        change = repeat(branch.size, count, jnp.zeros_like(self.score))
        return gain + dot(change, self.score + change / 2), (size, change)

    def accept(self, branch: Branch, note: tuple[Array, Array]) -> Self:
        return self._replace(fits=self.fits.accept(branch, note[0]), score=self.score + note[1])


def move_borders(
    key: Array,
    state: State,
    gram: Gram,
    root: Array | None,
    problem: SegmentProblem,
    rounds: int,
    passes: int,
) -> Segments:
    """In each round redraw the forest, and make ``passes`` that offer each border node a move.

    Given the waves' ``root`` under a Gaussian's form, they are integrated out: redraw them next.
    """
    (segments, coef, scales), graph, room = state, problem.graph, problem.max_segments
    shared, sigma2 = problem.design @ coef.common, scales.sigma2
    if root is None:
        shared += (problem.waves @ coef.wave)[problem.nodes]
    else:
        spread = wave_scales(problem.spectrum, scales.amplitude, scales.smoothness)
        loads = solve_triangular(root, (problem.waves * spread).T, lower=True).T / sigma2
        force = gram.node_force[:, 0] - gram.node_squares[:, 0] @ coef.common
        pulls = coef.jump @ gram.node_squares[:, :, 0].T

    def fit_in(segment: Array, table: Array) -> Array:
        eta = shared + problem.design[:, : problem.n_varying] @ get(coef.jump, segment)
        fits = problem.node_sums(problem.response.log_likelihoods(eta, sigma2))
        return put(table, segment, fits)

    table = repeat(segments.count, fit_in, jnp.zeros((room, graph.n_nodes)))

    def one_round(index: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
        forest_key, shift_key = jax.random.split(jax.random.fold_in(key, index))
        parent = uniform_forest(forest_key, graph, old[0])
        spare = tally(jnp.zeros(room), old[0], problem.sizes) - problem.prior.min_size
        fits: Ledger = _Fits(table, problem.sizes, spare)
        if root is not None:
            score = (force - pulls[old[0], jnp.arange(graph.n_nodes)]) @ loads
            fits = _Waves(_Fits(table, problem.sizes, spare), loads, pulls.ravel(), score)
        return _shift(open_stream(shift_key), old[0], parent, graph, fits, jnp.int32(passes))

    labels, parent = repeat(rounds, one_round, (segments.labels, segments.parent))
    return Segments(labels, segments.count, parent, leaves_first(parent))


@one_kernel
def _shift(
    stream: Array, labels: Array, parent: Array, graph: Topology, fits: Ledger, passes: Array
) -> tuple[Array, Array]:
    return move_branches(stream, labels, parent, graph, fits, passes)[:2]
