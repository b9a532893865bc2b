"""Random spanning forests that are compatible with a partition."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from samplers.forest.loops import add, get, one_kernel, pick, put, repeat, when
from samplers.forest.topology import Topology, step_from
from samplers.random.streams import open_stream, two_uniforms


def uniform_forest(key: Array, graph: Topology, labels: Array) -> Array:
    """Draw a forest given the partition, when P(forest) ∝ the product of its edge weights.

    The compatible forests are all the combinations of a spanning tree inside each cluster with a
    spanning forest of the multigraph of clusters, so each is drawn independently by Wilson's
    algorithm. Each tree's root is uniform. Returns ``parent`` (p,).
    """
    stream, is_root = _random_roots(open_stream(key), graph)
    return lax.cond(
        graph.n_edges == graph.n_real - graph.n_components,
        # The only forest of a graph without cycles is itself, and walks on a chain are slow.
        lambda: _orient(graph.edges, graph.n_edges, jnp.ones(len(graph.edges), bool), is_root),
        lambda: _two_level_wilson(stream, graph, labels, is_root),
    )


def minimum_forest(key: Array, graph: Topology, labels: Array) -> Array:
    """Draw the minimum spanning forest of random edge costs, edges inside clusters first.

    This is step 1-d as printed. It is close to the conditional law under the minimum-forest
    prior but not equal to it. Costs are exponential with the edges' weights as rates.
    """
    cost_key, root_key = jax.random.split(key)
    cost = jax.random.exponential(cost_key, graph.weights.shape) / graph.weights
    crosses = labels[graph.edges[:, 0]] != labels[graph.edges[:, 1]]
    # Sorting integers that pack the class, the cost and the edge is faster than an argsort.
    rank = lax.bitcast_convert_type(cost.astype(jnp.float32), jnp.int32).astype(jnp.int64)
    packed = (crosses.astype(jnp.int64) << 62) | (rank << 31) | jnp.arange(len(cost))
    edges = graph.edges[jnp.sort(packed, stable=False) & (2**31 - 1)]
    _, is_root = _random_roots(open_stream(root_key), graph)
    in_forest = _kruskal(edges, jnp.arange(graph.n_nodes, dtype=jnp.int32))
    return _orient(edges, jnp.int32(len(edges)), in_forest, is_root)


@one_kernel
def leaves_first(parent: Array) -> Array:
    """Order the nodes so that each comes before its parent.

    The order depends on the forest alone, so a scan of the cuts in this order is a valid sweep.
    A parent follows its last child at once, while its totals are still in the cache.
    """
    n_nodes = len(parent)
    waiting = repeat(
        n_nodes,
        lambda node, count: add(count, get(parent, node), get(parent, node) != node),
        jnp.zeros(n_nodes, jnp.int32),
    )

    def climb(start: Array, state: tuple) -> tuple:
        def emit(walk: tuple) -> tuple:
            order, end, waiting, node = walk
            above = get(parent, node)
            waiting = add(put(waiting, node, -1), above, -1)
            return put(order, end, node), end + 1, waiting, above

        return lax.while_loop(lambda walk: get(walk[2], walk[3]) == 0, emit, (*state, start))[:3]

    return repeat(n_nodes, climb, (jnp.zeros(n_nodes, jnp.int32), jnp.int32(0), waiting))[0]


@one_kernel
def meeting_points(graph: Topology, parent: Array, order: Array) -> Array:
    """Return, for each edge of the graph, the lowest node of the forest above both its ends."""
    rank = repeat(len(order), lambda index, rank: put(rank, get(order, index), index), order)
    above = repeat(
        len(order), lambda v, up: put(up, get(rank, v), get(rank, get(parent, v))), order
    )

    def climb(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.maximum(*pair), get(above, jnp.minimum(*pair))

    def meet(edge: Array, found: Array) -> Array:
        one, other = (get(rank, end) for end in get(graph.edges, edge))
        top = lax.while_loop(lambda pair: pair[0] != pair[1], climb, (one, other))[0]
        return put(found, edge, get(order, top))

    return repeat(graph.n_edges, meet, jnp.zeros(len(graph.edges), jnp.int32))


@one_kernel
def _random_roots(stream: Array, graph: Topology) -> tuple[Array, Array]:
    def draw(component: Array, state: tuple) -> tuple:
        stream, uniform, _ = two_uniforms(state[0])
        start, stop = get(graph.first_member, component), get(graph.first_member, component + 1)
        return stream, put(state[1], get(graph.members, pick(uniform, start, stop)), True)

    return repeat(graph.n_components, draw, (stream, ~graph.is_real))


def _wilson(
    stream: Array,
    count: Array,
    attached: Array,
    way_out: Array,
    draw: Callable[[Array, Array], tuple[Array, Array]],
    follow: Callable[[Array], Array],
) -> tuple[Array, Array]:
    """Attach ``count`` vertices by loop-erased walks; return the stream and each one's way out.

    ``draw(stream, vertex)`` picks a random way out of a vertex, and ``follow(way)`` is where it
    leads. Keeping only the last way out of each vertex erases the loops.
    """

    def attach(origin: Array, state: tuple) -> tuple:
        stream, attached, way_out = state

        def walk(walker: tuple) -> tuple:
            stream, way_out, vertex = walker
            stream, way = draw(stream, vertex)
            return stream, put(way_out, vertex, way), follow(way)

        stream, way_out, _ = lax.while_loop(
            lambda walker: ~get(attached, walker[2]), walk, (stream, way_out, origin)
        )
        attached, _ = lax.while_loop(
            lambda path: ~get(*path),
            lambda path: (put(path[0], path[1], True), follow(get(way_out, path[1]))),
            (attached, origin),
        )
        return stream, attached, way_out

    stream, _, way_out = repeat(count, attach, (stream, attached, way_out))
    return stream, way_out


def _exits(graph: Topology, labels: Array) -> tuple[Array, Array]:
    """Group by cluster the positions in ``edges.ravel()`` of the ends of boundary edges."""
    ends = graph.edges.ravel()

    def collect(edge: Array, state: tuple) -> tuple:
        found, count = state
        crosses = get(labels, get(ends, 2 * edge)) != get(labels, get(ends, 2 * edge + 1))
        return put(found, count, edge), count + crosses

    found, count = repeat(
        graph.n_edges, collect, (jnp.zeros(len(graph.edges), jnp.int32), jnp.int32(0))
    )

    def end_of(index: Array) -> tuple[Array, Array]:
        end = 2 * get(found, index >> 1) + (index & 1)
        return end, get(labels, get(ends, end))

    first = jnp.zeros(graph.n_nodes + 1, jnp.int32)
    first = repeat(2 * count, lambda index, first: add(first, end_of(index)[1], 1), first)
    first = repeat(graph.n_real, lambda k, first: add(first, k + 1, get(first, k)), first)

    def place(index: Array, state: tuple) -> tuple:
        end, cluster = end_of(index)
        first = add(state[0], cluster, -1)
        return first, put(state[1], get(first, cluster), end)

    return repeat(2 * count, place, (first, jnp.zeros_like(ends)))


@one_kernel
def _two_level_wilson(stream: Array, graph: Topology, labels: Array, is_root: Array) -> Array:
    ends, n_nodes, n_real = graph.edges.ravel(), graph.n_nodes, graph.n_real
    first, exits = _exits(graph, labels)

    def leave_cluster(stream: Array, cluster: Array) -> tuple[Array, Array]:
        def attempt(state: tuple) -> tuple:
            stream, which, whether = two_uniforms(state[0])
            end = get(exits, pick(which, get(first, cluster), get(first, cluster + 1)))
            return stream, end, whether >= get(graph.weights, end >> 1)

        return lax.while_loop(lambda state: state[2], attempt, (stream, cluster, True))[:2]

    def leave_node(stream: Array, node: Array) -> tuple[Array, Array]:
        stream, neighbor = step_from(stream, graph, node)
        return stream, jnp.where(get(labels, neighbor) == get(labels, node), neighbor, node)

    def mark_root(node: Array, rooted: Array) -> Array:
        return when(get(is_root, node), lambda flags: put(flags, get(labels, node), True), rooted)

    rooted = repeat(n_real, mark_root, first[1:] == first[:-1])
    stream, exit_of = _wilson(
        stream,
        n_real,
        rooted,
        jnp.full(n_nodes, -1, jnp.int32),
        leave_cluster,
        lambda end: get(labels, get(ends, end ^ 1)),
    )

    def link(cluster: Array, state: tuple) -> tuple:
        end = get(exit_of, cluster)
        head, above = get(ends, end), get(ends, end ^ 1)
        return when(end >= 0, lambda s: (put(s[0], head, True), put(s[1], head, above)), state)

    is_head, parent = repeat(n_real, link, (is_root, jnp.arange(n_nodes, dtype="int32")))
    return _wilson(stream, n_real, is_head, parent, leave_node, lambda node: node)[1]


@one_kernel
def _kruskal(edges: Array, leader: Array) -> Array:
    """Flag the edges that close no cycle when taken in order; ``leader`` starts as 0, 1, …"""

    def find(leader: Array, node: Array) -> tuple[Array, Array]:
        def halve(state: tuple) -> tuple:
            leader, node, above = state
            leader = put(leader, node, get(leader, above))
            return leader, above, get(leader, above)

        return lax.while_loop(lambda s: s[1] != s[2], halve, (leader, node, get(leader, node)))[:2]

    def join(edge: Array, state: tuple) -> tuple:
        leader, one = find(state[0], get(edges, edge)[0])
        leader, other = find(leader, get(edges, edge)[1])
        return put(leader, one, other), put(state[1], edge, one != other)

    return repeat(len(edges), join, (leader, jnp.zeros(len(edges), bool)))[1]


@one_kernel
def _orient(edges: Array, n_edges: Array, in_forest: Array, is_root: Array) -> Array:
    """Root a forest among the first ``n_edges`` edges, by peeling its leaves.

    Each node keeps its degree and the sum of its neighbours, which for a leaf is its parent.
    """
    ends, n_nodes = edges.ravel(), len(is_root)

    def enter(end: Array, links: tuple) -> tuple:
        node, used = get(ends, end), get(in_forest, end >> 1)
        return add(links[0], node, used), add(links[1], node, used * get(ends, end ^ 1))

    def peel(state: tuple) -> tuple:
        degree, total, node, above = state
        total = add(total, above, -node)
        return add(put(degree, node, 0), above, -1), total, above, get(total, above)

    def peel_from(node: Array, links: tuple) -> tuple:
        return lax.while_loop(
            lambda state: (get(state[0], state[2]) == 1) & ~get(is_root, state[2]),
            peel,
            (*links, node, get(links[1], node)),
        )[:2]

    links = repeat(2 * n_edges, enter, (jnp.zeros(n_nodes, jnp.int32),) * 2)
    _, total = repeat(n_nodes, peel_from, links)
    return jnp.where(is_root, jnp.arange(n_nodes, dtype=jnp.int32), total)
