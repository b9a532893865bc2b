"""One No-U-Turn transition of the user's sites together with the blocks' values."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from numpyro.infer.hmc_util import build_tree, euclidean_kinetic_energy, velocity_verlet

from samplers.blocks.chart import Averages, build_chart
from samplers.blocks.conditional import Sites
from samplers.blocks.target import Target
from samplers.forest.loops import when
from samplers.random import normal

_WARM_UP_DEPTH = 7  # while the chart is still poor, long trajectories are wasted


class Tuning(NamedTuple):
    """What the transitions carry, and the statistics of the last."""

    averages: Averages
    log_step: Array
    stats: dict[str, Array]

    @classmethod
    def first(cls, target: Target) -> Self:
        stats = {"diverging": False, "num_steps": 0, "accept_prob": 0.0, "energy": 0.0}
        strong = {name: jnp.asarray(value, type(value)) for name, value in stats.items()}
        return cls(Averages.first(target), jnp.full((), -1.5, float), strong)


def transition(
    key: Array, target: Target, tuning: Tuning, pace: Array, depth: int, acceptance: float
) -> tuple[Sites, Tuning]:
    """Return the sites that moved. While ``pace`` is above 0, adapt the chart and the step."""
    learn_key, momentum_key, tree_key = jax.random.split(key, 3)
    averages = when(pace > 0, lambda old: old.learned(learn_key, target, pace), tuning.averages)
    chart = build_chart(target, averages)
    origin = jnp.zeros_like(ravel_pytree(target.start)[0])
    begin, leap = velocity_verlet(
        lambda vector: target.potential(target.start.plus(chart(vector))), euclidean_kinetic_energy
    )
    tree = build_tree(
        leap,
        euclidean_kinetic_energy,
        begin(origin, normal(momentum_key, origin.shape)),
        jnp.ones_like(origin),
        jnp.exp(tuning.log_step),
        tree_key,
        max_tree_depth=(jnp.where(pace > 0, min(depth, _WARM_UP_DEPTH), depth), depth),
    )
    stats = {
        "diverging": tree.diverging,
        "num_steps": tree.num_proposals,
        "accept_prob": tree.sum_accept_probs / tree.num_proposals,
        "energy": tree.z_proposal_energy,
    }
    log_step = tuning.log_step + jnp.sqrt(pace) * (stats["accept_prob"] - acceptance)
    moved = target.sites(target.start.plus(chart(tree.z_proposal)))
    return moved, Tuning(averages, log_step, stats)
