"""The moves on ``priors.regions``, under any likelihood."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from samplers.blocks.base import Block, Metric, Own, Terms
from samplers.blocks.jumps import N_JUMPS, move_on_density
from samplers.blocks.slots import Slots
from samplers.blocks.table import find_owners, move_on_table
from samplers.forest.loops import when
from samplers.forest.partition import odds_table
from samplers.forest.prior import random_partition
from samplers.forest.spanning import uniform_forest
from samplers.forest.topology import Topology
from samplers.pytree import choose
from samplers.random import normal

_FIRST_CUTS = 8  # a chain starts with up to this many
_SLOW = (
    "A term of the model depends on several nodes of {name!r}, so each move of its regions "
    "evaluates the whole model. That is exact but slower: expect to need longer chains. If each "
    "observation has one node, keep their log densities apart, not summed in a factor."
)
_FULL = (
    "{name!r} reached max_regions, which therefore shapes the posterior. Raise it; or, if the "
    "values change gradually, use priors.fused."
)


class RegionMemory(NamedTuple):
    """Each term's node; whether no term has two; whether K has been at its most since warm-up."""

    owners: Array
    separable: Array
    was_full: Array

    def cautions(self) -> dict[str, tuple[Array, str]]:
        return {"slow": (~self.separable, _SLOW), "full": (self.was_full, _FULL)}


@dataclass(frozen=True, eq=False)
class RegionBlock(Block):
    """A sweep redraws the forest, moves the partition with the values fixed, then the scales."""

    graph: Topology
    c: float | Array
    capacity: int

    suffixes: ClassVar[dict[str, str]] = {
        "value": "_value",
        "precision": "_precision",
        "labels": "_labels",
    }

    def start(self, key: Array) -> Own:
        tau_key, count_key, partition_key, value_key = jax.random.split(key, 4)
        graph = jax.tree.map(jnp.asarray, self.graph)
        room = jnp.minimum(self.capacity - graph.n_components, _FIRST_CUTS)
        labels = random_partition(
            partition_key, graph, jax.random.randint(count_key, (), 0, room + 1)
        )[2]
        own = self.first_tau(tau_key) | {"labels": labels, "precision": jnp.ones(self.capacity)}
        noise = normal(value_key, (self.capacity, math.prod(self.shape)))
        own |= {"value": noise}
        return own | {"value": noise / jnp.sqrt(self._tightness(own))[:, None]}

    def first_memory(self, key: Array, own: Own, terms: Terms) -> RegionMemory:
        return RegionMemory(*find_owners(key, terms, self.nodes(own).shape), jnp.asarray(False))

    def move(
        self,
        key: Array,
        own: Own,
        memory: RegionMemory,
        terms: Terms,
        curvature: Array,
        pace: Array,
    ) -> tuple[Own, RegionMemory]:
        forest_key, prior_key, table_key, jump_key, scale_key, free_key = jax.random.split(key, 6)
        graph, tau = jax.tree.map(jnp.asarray, self.graph), self.tau_of(own)
        parent = uniform_forest(forest_key, graph, own["labels"])
        odds = odds_table(graph, self.c, self.capacity)
        q = jnp.full(2 * self.capacity + N_JUMPS, float(own["value"].shape[1]))
        drawn = self.shrinkage.sample(prior_key, q).precision
        candidates, idle, spare = jnp.split(drawn, [self.capacity, 2 * self.capacity])
        slots = self._slots(own)
        slots = slots._replace(
            precision=jnp.where(slots.sizes > 0, slots.precision, candidates / tau**2)
        )

        def on_table(state: tuple[Slots, Array]) -> tuple[Slots, Array]:
            moved, holds = move_on_table(
                table_key, slots, parent, graph, odds, terms, memory.owners
            )
            return choose(holds, moved, slots), holds

        def on_density(slots: Slots) -> Slots:
            return move_on_density(
                jump_key, slots, parent, graph, odds, terms, curvature, spare / tau**2
            )

        moved, separable = when(memory.separable, on_table, (slots, memory.separable))
        slots = when(~separable, on_density, moved).by_size()
        own = own | slots._asdict() | {"precision": slots.precision * tau**2}
        active, squares = slots.sizes > 0, slots.sizes * jnp.sum(slots.value**2, axis=1)
        own = self.moved_scales(scale_key, own, squares, q[: self.capacity], active)
        own |= {"precision": jnp.where(active, own["precision"], idle)}
        free = normal(free_key, slots.value.shape) / jnp.sqrt(self._tightness(own))[:, None]
        is_full = active.all() & (self.capacity < graph.n_nodes) & (pace == 0)
        value = jnp.where(active[:, None], slots.value, free)
        return own | {"value": value}, RegionMemory(
            memory.owners, separable, memory.was_full | is_full
        )

    def metric(self, own: Own, curvature: Array) -> Metric:
        deviation = (self._tightness(own)[:, None] + self._sums(own, curvature)) ** -0.5
        return Metric(
            lambda white: deviation * white, lambda force: deviation * self._sums(own, force)
        )

    def nodes(self, own: Own) -> Array:
        return own["value"][own["labels"]]

    def _slots(self, own: Own) -> Slots:
        return Slots(own["labels"], own["value"], own["precision"] / self.tau_of(own) ** 2)

    def _tightness(self, own: Own) -> Array:
        """Return the prior precision of each slot's value; a free one counts as one node."""
        slots = self._slots(own)
        return jnp.maximum(slots.sizes, 1) * slots.precision

    def _sums(self, own: Own, rows: Array) -> Array:
        return jax.ops.segment_sum(rows, own["labels"], self.capacity)
