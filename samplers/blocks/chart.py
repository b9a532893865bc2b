"""Coordinates in which the values and the user's sites are nearly standard normal.

No fixed mass matrix would do, as each sweep has other regions and other tight edges. So the chart
is built in each sweep from those, and from averages that stop changing with warm-up. It never
depends on what NUTS moves, which keeps the sampler exact.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from samplers.blocks.target import Point, Target

_FLOOR = (
    0.3  # times 1/variance: a direction is taken to be at most 1.8 times as wide as it was seen
)


class Averages(NamedTuple):
    """What warm-up learns. All but ``variance`` are by node, and of the target's misfit.

    Attributes
    ----------
    centre : Point
    variance : (n_free + the sum of d,)
        Of `_summary`.
    bend, score : (p, d) for each block
        The diagonal of the Hessian, and the squared gradient.
    ties : (n_few, p, d) for each block
        The Hessian's entries between the user's small sites and the nodes.
    curvature : (p, d) for each block
        ``bend``, made positive and nowhere far below the typical node's.
    """

    centre: Point
    variance: Array
    bend: dict[str, Array]
    score: dict[str, Array]
    ties: dict[str, Array]
    curvature: dict[str, Array]

    @classmethod
    def first(cls, target: Target) -> Self:
        centre = target.by_node(target.start)
        ones = jax.tree.map(jnp.ones_like, centre.blocks)
        ties = jax.tree.map(lambda nodes: jnp.zeros((target.n_few, *nodes.shape)), ones)
        return cls(centre, jnp.ones_like(_summary(centre)), ones, ones, ties, ones)

    def learned(self, key: Array, target: Target, pace: Array) -> "Averages":
        """Move towards the present state. Random signs pick out the Hessian's diagonal."""
        here = target.by_node(target.start)
        flat, unravel = ravel_pytree(here)
        signs = jax.random.rademacher(key, flat.shape, float) * (
            jnp.arange(len(flat)) >= len(here.free)
        )
        probes = jnp.vstack([signs, jnp.eye(target.n_few, len(flat))])
        slope, product = jax.linearize(jax.grad(target.misfit), here)
        images = jax.vmap(lambda probe: product(unravel(probe)).blocks)(probes)
        seen = (
            here,
            jax.tree.map(lambda image, sign: image[0] * sign, images, unravel(signs).blocks),
            jax.tree.map(jnp.square, slope.blocks),
            jax.tree.map(lambda image: image[1:], images),
        )
        centre, bend, score, ties = jax.tree.map(
            lambda old, new: jnp.where(jnp.isfinite(new), old + pace * (new - old), old),
            (self.centre, self.bend, self.score, self.ties),
            seen,
        )
        surprise = (_summary(here) - _summary(self.centre)) ** 2 - self.variance
        variance = self.variance + jnp.minimum(pace, 0.2) * surprise
        return Averages(centre, variance, bend, score, ties, jax.tree.map(_curvature, bend, score))


def _curvature(bend: Array, score: Array) -> Array:
    """Heavy tails bend the wrong way at an outlier, and an absolute error does not bend at all."""
    either = jnp.maximum(abs(bend), score / 2)
    typical = jnp.nanmedian(jnp.where(either > 0, either, jnp.nan), axis=0)
    return jnp.maximum(abs(bend), jnp.nan_to_num(typical) / 2) + 1e-12


def _summary(by_node: Point) -> Array:
    """Return the user's sites, and then each block's mean over the nodes."""
    levels = jax.tree.map(lambda nodes: nodes.mean(axis=0), by_node.blocks)
    return ravel_pytree((by_node.free, levels))[0]


def build_chart(target: Target, averages: Averages) -> Callable[[Array], Point]:
    """Return a linear map from a vector to a step.

    Each block's metric whitens its values, and they follow the user's small sites as their
    conditional mean does. Then the curvature is measured along those sites and the blocks'
    levels, and evened out, since an intercept and a level can trade against each other.
    """
    n_free, n_few, curvature = len(target.start.free), target.n_few, averages.curvature
    metrics = {
        name: block.metric(target.own[name], curvature[name])
        for name, block in target.blocks_at(averages.centre)
    }
    ties = {name: jax.vmap(metric.whiten)(averages.ties[name]) for name, metric in metrics.items()}
    flat, unravel = ravel_pytree(target.start)

    def blockwise(vector: Array) -> Point:
        free, white = unravel(vector)
        free *= jnp.sqrt(averages.variance[:n_free])
        steps = {
            name: metric.color(white[name] - jnp.tensordot(free[:n_few], ties[name], 1))
            for name, metric in metrics.items()
        }
        return Point(free, steps)

    def level_axes(name: str) -> Array:
        white, nothing = metrics[name].whiten(curvature[name]), unravel(jnp.zeros_like(flat))
        columns = jnp.eye(white.shape[1])[:, None] * white / jnp.linalg.norm(white, axis=0)
        points = jax.vmap(lambda one: nothing._replace(blocks=nothing.blocks | {name: one}))(
            columns
        )
        return jax.vmap(lambda point: ravel_pytree(point)[0])(points)

    axes = jnp.vstack([jnp.eye(n_few, len(flat)), *map(level_axes, metrics)])
    if not len(axes):
        return blockwise
    typical = {
        name: metric.color(metric.whiten(curvature[name] * averages.centre.blocks[name]))
        for name, metric in metrics.items()
    }
    steps = jax.vmap(blockwise)(axes)
    change = _evening(target, Point(averages.centre.free, typical), steps, averages.variance)
    return lambda vector: blockwise(vector + (axes @ vector) @ change @ axes)


def _evening(target: Target, point: Point, steps: Point, variance: Array) -> Array:
    """Return H^(-1/2) - I, where H is the potential's curvature along a stack of steps."""

    def along(amounts: Array) -> Array:
        return target.potential(
            point.plus(jax.tree.map(lambda s: jnp.tensordot(amounts, s, 1), steps))
        )

    seen = jax.vmap(lambda step: _summary(target.by_node(step)))(steps) / jnp.sqrt(variance)
    hessian = jax.hessian(along)(jnp.zeros(len(seen)))
    hessian = jnp.where(jnp.isfinite(hessian).all(), hessian, jnp.eye(len(seen)))
    values, vectors = jnp.linalg.eigh(hessian + _FLOOR * seen @ seen.T)
    return (vectors * (jnp.maximum(abs(values), 1e-8) ** -0.5 - 1)) @ vectors.T
