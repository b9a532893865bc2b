"""What NUTS moves: the user's continuous sites, and the values of every block."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from samplers.blocks.conditional import Conditional, Found, Sites, find_blocks

_FEW = 16  # the most numbers of the user's whose ties to the rest are learned


class Point(NamedTuple):
    """The user's sites as one unconstrained vector, and a (rows, d) array for each block."""

    free: Array
    blocks: dict[str, Array]

    def plus(self, other: "Point") -> "Point":
        return jax.tree.map(jnp.add, self, other)


class Target:
    """The density of a `Point`, given the partitions and scales on which ``model`` is conditioned.

    Attributes
    ----------
    start : Point
        The present state.
    n_few : int
        The user's sites lie in order of size, and so many numbers belong to the small ones.
    """

    def __init__(self, model: Conditional, sites: Sites) -> None:
        self.model = model
        self.found = find_blocks(model.given(sites).trace())
        self.own = {each.name: each.read(model.fixed) for each in self.found}
        free = sorted(model.unconstrained(sites).items(), key=lambda item: jnp.size(item[1]))
        self._shapes = {name: jnp.shape(value) for name, value in free}
        self._ends = np.cumsum([0, *map(math.prod, self._shapes.values())])
        self.n_few = int(self._ends[self._ends <= _FEW].max())
        self.start = Point(
            jnp.concatenate([jnp.zeros(0), *(jnp.ravel(value) for _, value in free)]),
            {name: own["value"] for name, own in self.own.items()},
        )

    def potential(self, point: Point) -> Array:
        """Return minus the log density."""
        return self.model.given(self._values(point)).potential(self._unpacked(point))

    def sites(self, point: Point) -> Sites:
        """Return the point as the model's sites."""
        values = self._values(point)
        return values | self.model.given(values).constrained(self._unpacked(point))

    def by_node(self, point: Point) -> Point:
        """Put the nodes' values in place of the blocks' own."""
        nodes = {
            name: block.nodes(self.own[name] | {"value": point.blocks[name]})
            for name, block in self.found
        }
        return Point(point.free, nodes)

    def misfit(self, by_node: Point) -> Array:
        """Return the potential of a point that is given by node, without the blocks' priors."""
        rest = self.model.without(site for each in self.found for site in each.sites.values())
        return rest.given(self._nodes(by_node)).potential(self._unpacked(by_node))

    def blocks_at(self, by_node: Point) -> list[Found]:
        """Return the blocks with the hyperparameters that they have at another point."""
        model = self.model.given(self._nodes(by_node))
        return find_blocks(model.given(model.constrained(self._unpacked(by_node))).trace())

    def _values(self, point: Point) -> Sites:
        return {each.sites["value"]: each.shaped(point.blocks[each.name]) for each in self.found}

    def _nodes(self, by_node: Point) -> Sites:
        return {each.name: each.shaped(by_node.blocks[each.name]) for each in self.found}

    def _unpacked(self, point: Point) -> Sites:
        pieces = jnp.split(point.free, self._ends[1:])
        return {
            name: pieces[i].reshape(shape) for i, (name, shape) in enumerate(self._shapes.items())
        }
