"""A scan that offers to cut or mend every edge, with the design's coefficients integrated out.

With them held fixed, a step and the background's imitation of it could not trade places. Each
toggle therefore also moves them by as much as it moves their conditional mean.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from samplers.forest.clusters import Clusters, Slots, descendants, divide, unite
from samplers.forest.fit import Quadratic
from samplers.forest.loops import add, dot, get, one_kernel, repeat, when
from samplers.forest.partition import odds_table
from samplers.forest.scan import Edge, weigh_cut
from samplers.forest.spanning import meeting_points
from samplers.forest.topology import Topology
from samplers.maps.response import Response
from samplers.maps.state import MapPosition, MapProblem
from samplers.pytree import choose
from samplers.random import normal
from samplers.random.rejection import uniform_pair


class _Plan(NamedTuple):
    """What no toggle changes: the forest, A's entries, and each node's random numbers."""

    parent: Array
    order: Array
    meeting: Array
    diagonal: Array
    ties: Array
    toll: Array
    odds: Array
    spread: Array
    spare_precision: Array
    shocks: Array
    thresholds: Array


class _State(NamedTuple):
    clusters: Clusters
    coef: Array
    noise: Array
    level: Array
    peak: Array


def scan_cuts(
    key: Array,
    position: MapPosition,
    level: Array,
    problem: MapProblem,
    response: Response,
    stiffened: Array,
) -> tuple[MapPosition, Array]:
    """Toggle each edge in turn, leaves first; return the position and the levels.

    The scan stops at each toggle, of which there are few, to change all the nodes at once.
    ``stiffened`` is A times the design's columns.
    """
    graph, columns, regions = problem.graph, problem.design.columns, position.regions
    parent, order, n_nodes = regions.parent, regions.order, graph.n_nodes
    precision_key, shock_key, threshold_key = jax.random.split(key, 3)
    thresholds, second_thresholds = map(jnp.log, uniform_pair(threshold_key, (n_nodes,)))
    plan = _Plan(
        parent,
        order,
        meeting_points(graph, parent, order),
        response.diagonal,
        response.ties,
        response.toll,
        odds_table(graph, problem.prior.c, regions.clusters.capacity),
        regions.spread,
        problem.prior.shrinkage.sample(precision_key, jnp.ones(n_nodes)).precision,
        normal(shock_key, (n_nodes,)),
        thresholds,
    )
    root, offside = _conditional(position, level, problem, response, stiffened)
    loadings = stiffened @ root
    drift = loadings @ offside

    def advance(carry: tuple[Array, Array, _State]) -> tuple[Array, Array, _State]:
        turn, loadings, state = carry
        gradient = response.gradient(state.noise, state.level) - drift
        turn, loadings, edge, part = _next_toggle(
            graph, plan, state.clusters, gradient, turn, loadings
        )
        node, (labels, _, slots) = order[turn], state.clusters
        loading, upper = loadings[node], labels[parent[node]]

        def toggle(state: _State) -> _State:
            branch = descendants(parent, order, labels, node)
            step = jnp.where(edge.is_cut, edge.joined, part.value) - edge.own
            shift = -step * (root @ loading)
            noise, level, gain = response.moved(
                state.noise, state.level, step * branch + columns @ shift
            )
            above = slots.row(upper)._replace(totals=(edge.rest + edge.is_cut * edge.size)[None])
            clusters = choose(
                edge.is_cut,
                unite(state.clusters, upper, labels[node], above),
                divide(state.clusters, branch, upper, above, part),
            )
            peak = jnp.maximum(state.peak, clusters.count)
            toggled = _State(clusters, state.coef + shift, noise, level, peak)
            return choose(second_thresholds[node] < gain, toggled, state)

        return turn + 1, loadings, when(turn < graph.n_real, toggle, state)

    state = _State(regions.clusters, position.coef, position.noise, level, regions.peak)
    start = jnp.int32(0), loadings, state
    state = lax.while_loop(lambda carry: carry[0] < graph.n_real, advance, start)[2]
    regions = regions._replace(clusters=state.clusters, peak=state.peak)
    return position._replace(regions=regions, coef=state.coef, noise=state.noise), state.level


def _conditional(
    position: MapPosition, level: Array, problem: MapProblem, response: Response, stiffened: Array
) -> tuple[Array, Array]:
    """Return a root of the coefficients' conditional covariance, and their way to the mean."""
    columns, deviations = problem.design.columns, position.background.deviations(problem.design)
    identity, gram = jnp.eye(len(deviations)), columns.T @ stiffened
    factor = jnp.linalg.cholesky(identity + deviations * gram * deviations[:, None])
    inverse = solve_triangular(factor, identity, lower=True)
    slope = deviations * (response.gradient(position.noise, level) @ columns)
    slope -= jnp.where(deviations > 0, position.coef / deviations, 0.0)
    return deviations[:, None] * inverse.T, inverse @ slope


@one_kernel
def _next_toggle(
    graph: Topology, plan: _Plan, clusters: Clusters, gradient: Array, turn: Array, loadings: Array
) -> tuple[Array, Array, Edge, Slots]:
    """Go on from ``turn`` to the first edge that toggles under the quadratic, or else to p.

    Each node's ``loadings`` have become the sum over its branch by the time of its turn. Returns
    the turn, those, the edge, and what the branch would carry as a cluster.
    """
    labels, count, slots = clusters
    sizes, slopes, stiffnesses, lengths = _branch_sums(graph, plan, labels, gradient)
    cut_lengths = _cut_lengths(graph, plan.parent, labels, jnp.zeros_like(slots.value))

    def weigh(turn: Array, loadings: Array) -> tuple[Array, Edge, Slots]:
        node = get(plan.order, turn)
        above, size, loading = get(plan.parent, node), get(sizes, node), get(loadings, node)
        lower, upper = slots.row(get(labels, node)), slots.row(get(labels, above))
        is_cut = get(labels, node) != get(labels, above)
        precision = jnp.where(is_cut, lower.precision, get(plan.spare_precision, node))
        rest, rent = upper.size - ~is_cut * size, upper.precision * upper.value**2 / 2
        prices = size * precision / plan.spread, rent / plan.spread
        edge = Edge(is_cut, size, rest, lower.value, upper.value, *prices)
        curvature = jnp.maximum(get(stiffnesses, node) - dot(loading, loading), 0.0)
        profile = Quadratic(curvature, get(slopes, node) + curvature * lower.value)
        value, log_split, roots = weigh_cut(profile, edge, get(plan.shocks, node))
        log_split += get(plan.odds, count - is_cut) + jnp.log(roots) / 2
        length = jnp.where(is_cut, get(cut_lengths, get(labels, node)), get(lengths, node))
        log_split -= plan.toll * length
        toggles = get(plan.thresholds, node) < jnp.where(is_cut, -log_split, log_split)
        return toggles & (above != node), edge, Slots(size[None], precision, value)

    def visit(search: tuple) -> tuple:
        last, loadings, _ = search
        node = get(plan.order, jnp.maximum(last, 0))
        loadings = _hand_up(plan, labels, node, loadings, last >= 0)
        return last + 1, loadings, (last + 1 >= graph.n_real) | weigh(last + 1, loadings)[0]

    start = turn - 1, loadings, jnp.bool_(False)
    turn, loadings, _ = lax.while_loop(lambda search: ~search[2], visit, start)
    return turn, loadings, *weigh(turn, loadings)[1:]


def _branch_sums(graph: Topology, plan: _Plan, labels: Array, gradient: Array) -> tuple:
    """Return each branch's size, 1ᵀg, 1ᵀA1, and number of edges to the rest of its cluster.

    An edge lies inside the branch if its ends share a cluster and meet in the branch.
    """

    def charge(edge: Array, sums: tuple) -> tuple:
        one, other = get(graph.edges, edge)
        top, inside = get(plan.meeting, edge), 1.0 * (get(labels, one) == get(labels, other))
        lengths = add(add(add(sums[1], one, inside), other, inside), top, -2 * inside)
        return add(sums[0], top, -2 * inside * get(plan.ties, edge)), lengths

    def visit(index: Array, sums: tuple) -> tuple:
        return tuple(_hand_up(plan, labels, get(plan.order, index), each) for each in sums)

    by_edge = repeat(graph.n_edges, charge, (plan.diagonal, jnp.zeros_like(gradient)))
    return repeat(graph.n_real, visit, (jnp.ones_like(gradient), gradient, *by_edge))


def _cut_lengths(graph: Topology, parent: Array, labels: Array, zeros: Array) -> Array:
    """Count the edges between each cluster and the one that it hangs from."""

    def hang(node: Array, uppers: Array) -> Array:
        own, upper = get(labels, node), get(labels, get(parent, node))
        return add(uppers, own, (own != upper) * (upper + 1))

    uppers = repeat(graph.n_real, hang, zeros.astype(jnp.int32) - 1)

    def count(edge: Array, lengths: Array) -> Array:
        one, other = (get(labels, end) for end in get(graph.edges, edge))
        lower = jnp.where(get(uppers, one) == other, one, other)
        return add(lengths, lower, get(uppers, lower) == one + other - lower)

    return repeat(graph.n_edges, count, zeros)


def _hand_up(
    plan: _Plan, labels: Array, node: Array, sums: Array, ready: Array | bool = True
) -> Array:
    above = get(plan.parent, node)
    joins = ready & (above != node) & (get(labels, above) == get(labels, node))
    return add(sums, above, get(sums, node) * joins)
