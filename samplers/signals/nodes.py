"""Updates of single nodes: how far their noise is inflated, and the noise in their gaps."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from samplers.forest.loops import dot, get, one_kernel, put, repeat
from samplers.maps.precision import around
from samplers.random import log_gamma, normal
from samplers.signals.state import Field, SignalPosition, SignalProblem, Signals


class Gaps(NamedTuple):
    """The data, with the unmixing matrix and the transpose of its inverse."""

    data: Signals
    unmixing: Array
    readers: Array

    @classmethod
    def at(cls, position: SignalPosition, data: Signals) -> Self:
        return cls(data, position.unmixing, jnp.linalg.inv(position.unmixing).T)

    def seen_part(self, node: Array, sources: Array) -> Array:
        """Return what is left of ``sources`` (d,) when the node's missing signals are set to 0."""

        def remove(signal: Array, rest: Array) -> Array:
            return rest - dot(sources, get(self.readers, signal)) * get(self.unmixing, signal)

        return self.data.over_gaps(node, remove, sources)


def update_nodes(
    key: Array, position: SignalPosition, problem: SignalProblem, gaps: Gaps
) -> SignalPosition:
    """Draw each node's inflation and its gaps given its neighbours, and then the shares."""
    lot_key, gap_key, share_key = jax.random.split(key, 3)
    data, prior = problem.data, problem.prior
    noise, inflation = _visit_nodes(
        (position.noise, position.inflation),
        Field.at(position, problem),
        gaps,
        1 / prior.inflations,
        position.log_shares - data.n_seen[:, None] * jnp.log(prior.inflations),
        jax.random.uniform(lot_key, data.root_weight.shape),
        normal(gap_key, data.gap_node.shape),
    )
    has_level = inflation[:, None] == jnp.arange(len(prior.inflations))
    counts = jnp.sum(has_level & problem.graph.is_real[:, None], axis=0)
    log_shares = jax.nn.log_softmax(log_gamma(share_key, prior.inflation_counts + counts))
    return position._replace(noise=noise, inflation=inflation, log_shares=log_shares)


@one_kernel
def _visit_nodes(
    state: tuple[Array, Array],
    field: Field,
    gaps: Gaps,
    factors: Array,
    log_priors: Array,
    lots: Array,
    shocks: Array,
) -> tuple[Array, Array]:
    """While the inflation is drawn, the gaps keep their noise rather than their imputed data."""
    before, was = state

    def visit(node: Array, state: tuple) -> tuple:
        pulled = field.coupling * around(field.graph, state[0], node)
        diagonal, old = field.diagonal(node), get(before, node)
        seen = gaps.seen_part(node, old)
        hidden, unit = old - seen, seen / get(factors, get(was, node))
        slope, curvature = dot(unit, pulled - diagonal * hidden), dot(unit, diagonal * unit)
        logits = get(log_priors, node) + factors * (slope - factors * curvature / 2)
        level = _choose(logits, get(lots, node))

        def redraw(signal: Array, carry: tuple) -> tuple:
            gap, noise = carry
            row = get(gaps.unmixing, signal)
            precision = dot(row, diagonal * row)
            step = dot(row, pulled - diagonal * noise) + get(shocks, gap) * jnp.sqrt(precision)
            return gap + 1, noise + step / precision * row

        start = get(gaps.data.first_gap, node), hidden + unit * get(factors, level)
        noise = gaps.data.over_gaps(node, redraw, start)[1]
        return put(state[0], node, noise), put(state[1], node, level)

    return repeat(field.graph.n_real, visit, state)


def _choose(logits: Array, uniform: Array) -> Array:
    """Draw from a few options by inversion."""
    weights = jnp.exp(logits - logits.max())
    goal, index = uniform * weights.sum(), jnp.int32(0)
    for weight in list(weights)[:-1]:
        goal -= weight
        index += goal > 0
    return index
