"""A position's clusters: how they start, what is recorded of them, and room for more."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from samplers.forest.clusters import Clusters, Slots, empty_slots, retally
from samplers.forest.prior import random_partition
from samplers.forest.topology import Topology
from samplers.random.streams import light_key
from samplers.scales import Scales
from samplers.tloho.state import Position, Prior

_FIRST_CUTS = 12  # a chain starts with up to this many


def first_position(
    key: Array, graph: Topology, features: Array, capacity: int, prior: Prior
) -> Position:
    """Return a random partition of random size, a τ spread around τ₀, and σ² = 1."""
    capacity = min(capacity, graph.n_nodes)
    partition_key, size_key = jax.random.split(light_key(key))
    share, level = jax.random.uniform(size_key, (2,))
    room = jnp.clip(capacity - graph.n_components, 0, _FIRST_CUTS)
    n_cuts = (share * (room + 1)).astype(jnp.int32)
    parent, order, labels = random_partition(partition_key, graph, n_cuts)
    slots = empty_slots((capacity,), features.shape[1])
    return Position(
        clusters=retally(Clusters(labels, labels.max() + 1, slots), features),
        parent=parent,
        order=order,
        # More components than slots cannot be represented; NaN stops the run.
        tau=jnp.where(labels.max() < capacity, prior.tau0 * 30 ** (level - 0.3), np.nan),
        sigma2=jnp.ones(()),
        intercept=jnp.zeros(()),
        auxiliary=jnp.ones(capacity),
        log_step=jnp.zeros(()),
        peak=jnp.int32(0),
    )


def region_sites(position: Position, prior: Prior) -> dict[str, Array]:
    """Return the sites of the partition, the values and their scales."""
    clusters = position.clusters
    local = prior.shrinkage.sites(Scales(clusters.slots.precision, position.auxiliary))
    return {
        "labels": clusters.labels.astype(jnp.int16),
        "n_clusters": clusters.count,
        "tau": position.tau,
        "cluster_value": clusters.slots.value,
        **{f"local_{name}": value for name, value in local.items()},
    }


def is_full(position: Position) -> Array:
    """Return whether a cut may have been refused for want of room."""
    capacity = position.clusters.capacity
    return (position.peak >= capacity) & (capacity < len(position.parent))


def with_room(before: Position, after: Position, most: int) -> Position | None:
    """Pad ``before`` if ``after`` was ever full. Compiling is dear, so it gets a lot more room."""
    present = after.clusters.capacity
    capacity = min(3 * present, most, len(after.parent))
    if capacity <= present or not is_full(after):
        return None

    def padded(array: Array, fill: float) -> np.ndarray:
        extra = np.full((capacity - present, *array.shape[1:]), fill)
        return np.concatenate([array, extra])

    slots = Slots(*map(padded, before.clusters.slots, (0.0, 1.0, 0.0)))  # type: ignore[arg-type]
    return before._replace(
        clusters=before.clusters._replace(slots=slots),
        auxiliary=padded(before.auxiliary, 1.0),  # type: ignore[arg-type]
    )
