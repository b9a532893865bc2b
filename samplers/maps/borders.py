"""Moves of border nodes between regions, under the exact likelihood."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from samplers.forest.loops import add, get, one_kernel, repeat
from samplers.forest.shift import Branch, log_resizing, move_branches, resized
from samplers.forest.spanning import uniform_forest
from samplers.maps.response import Response
from samplers.maps.state import MapPosition
from samplers.random.streams import open_stream

_PASSES = 4


class _Ledger(NamedTuple):
    response: Response
    pull: Array
    value: Array
    rent: Array  # what the prior charges per node
    sizes: Array
    weighted: Array  # the noise, times the root of its weight
    level: Array

    def offer(self, branch: Branch, labels: Array) -> tuple[Array, Array]:
        """Add up the gains of moving the nodes one after another."""
        nodes, size, own, new = branch
        response, change = self.response, get(self.value, new) - get(self.value, own)
        graph, precision = response.graph, response.precision

        def gain_at(index: Array, total: Array) -> Array:
            node = get(nodes, index)
            start = get(graph.first, node)

            def neighbor(offset: Array, sums: tuple) -> tuple:
                other = get(graph.neighbors, start + offset)
                gone = repeat(index, lambda i, hit: hit | (get(nodes, i) == other), jnp.bool_(0))
                noise = get(self.weighted, other) - gone * change * get(self.pull, other)
                label = jnp.where(gone, new, get(labels, other))
                return sums[0] + noise, sums[1] + (label == own) - (label == new)

            degree = get(graph.first, node + 1) - start
            around, longer = repeat(degree, neighbor, (jnp.zeros(()),) * 2)
            step, level = change * get(self.pull, node), get(self.level, node)
            strain = get(precision.diagonal, node) * (get(self.weighted, node) - step / 2)
            total += step * (strain - precision.coupling * around) - response.toll * longer
            here, after = response.data.at(node), level + (1 - get(response.grip, node)) * change
            gain = here.log_likelihood(after) - here.log_likelihood(level)
            return total + jnp.where(get(response.fitted, node), gain, 0.0)

        return repeat(size, gain_at, log_resizing(branch, self.sizes, self.rent)), change

    def accept(self, branch: Branch, change: Array) -> Self:
        def move(index: Array, state: tuple) -> tuple:
            node = get(branch.nodes, index)
            rise = (1 - get(self.response.grip, node)) * change
            return add(state[0], node, -change * get(self.pull, node)), add(state[1], node, rise)

        weighted, level = repeat(branch.size, move, (self.weighted, self.level))
        return self._replace(sizes=resized(branch, self.sizes), weighted=weighted, level=level)


def move_borders(
    key: Array, position: MapPosition, level: Array, response: Response, rounds: int | Array
) -> tuple[MapPosition, Array, Array]:
    """Redraw the forest and move the borders, ``rounds`` times. The forest's order is left stale.

    Returns the position, the levels and the number of nodes moved.
    """
    regions, root = position.regions, response.data.root_weight
    labels, _, slots = regions.clusters
    rent = slots.precision * slots.value**2 / (2 * regions.spread)
    fixed = response, response.pull, slots.value, rent

    def one_round(index: Array, state: tuple) -> tuple:
        labels, _, changing, n_moved = state
        forest_key, shift_key = jax.random.split(jax.random.fold_in(key, index))
        parent = uniform_forest(forest_key, response.graph, labels)
        *moved, more = _shift(open_stream(shift_key), labels, parent, _Ledger(*fixed, *changing))
        return *moved, n_moved + more

    start = labels, regions.parent, (slots.size, position.noise * root, level), jnp.int32(0)
    labels, parent, (sizes, weighted, level), n_moved = repeat(rounds, one_round, start)
    clusters = regions.clusters._replace(labels=labels).with_slots(totals=sizes[:, None])
    regions = regions._replace(clusters=clusters, parent=parent)
    return position._replace(regions=regions, noise=weighted / root), level, n_moved


@one_kernel
def _shift(stream: Array, labels: Array, parent: Array, ledger: _Ledger) -> tuple:
    labels, parent, ledger, n_moved = move_branches(
        stream, labels, parent, ledger.response.graph, ledger, jnp.int32(_PASSES)
    )
    return labels, parent, (ledger.sizes, ledger.weighted, ledger.level), n_moved
