"""Aggregation multigrid for a graph's Laplacian plus a diagonal.

A cycle applies M⁻¹ for a symmetric M that is no smaller than the matrix, in time linear in the
edges. Nodes aggregate along their stiffest edges, so a fused group becomes one node of some level,
and moves as one body.

The nodes of all levels share one numbering and one set of arrays. Node 0 is the ground: the parent
of nodes that need no coarser level. Each edge is stored once, at its lower end.
"""

import numba
import numpy as np

from bscc_models.solvers.fusion.loops import INDEX
from samplers.host_loops import compiled

STRONG = 0.25  # an edge may join an aggregate at this share of the stiffest at either end
LOOSE = 1.5  # a node whose diagonal is within this factor of its mass is left to the smoother
# A level is visited twice if it is this much smaller than the last, has more than so many nodes and
# edges, and then costs at most this share of the finest.
SHRUNK, SMALL, DEAREST = 1.8, 50, 0.6
BOOST = 1.5  # scales each of two visits, since constant pieces are too stiff; must stay below 2
FREE = INDEX(2**32 - 1)


class Multigrid:
    """Approximate solves with Dᵀ diag(stiffness) D + diag(mass).

    Parameters
    ----------
    heads, tails : ndarray of shape (m,)
        Sorted by head, and each head below its tail.
    """

    def __init__(self, n_nodes: int, heads: np.ndarray, tails: np.ndarray) -> None:
        self.n_nodes, self.n_edges = n_nodes, len(heads)
        room = 2 * n_nodes + 2  # an aggregate has at least two members
        self._starts = np.zeros(room + 1, INDEX)
        self._starts[2 : n_nodes + 2] = np.cumsum(np.bincount(heads, minlength=n_nodes))
        self._tails, self._weights = tails.astype(INDEX) + INDEX(1), np.empty(len(heads))
        self._mass, self._inverse = np.ones(room), np.ones(room)
        self._parent, self._work = np.zeros(room, INDEX), np.zeros((4, room, 2))

    def build(self, stiffness: np.ndarray, mass: np.ndarray | float) -> None:
        """Make the levels for a new matrix."""
        self._weights[: self.n_edges], self._mass[1 : self.n_nodes + 1] = stiffness, mass
        bounds, sizes = [1, self.n_nodes + 1], []
        while True:
            low, high = bounds[-2:]
            first, last = int(self._starts[low]), int(self._starts[high])
            sizes.append(last - first + high - low)
            if (short := 2 * last - first - len(self._tails)) > 0:
                self._tails = np.pad(self._tails, (0, short))
                self._weights = np.pad(self._weights, (0, short))
            graph = self._starts, self._tails, self._weights, self._mass
            top = _aggregate(low, high, *graph, self._inverse, self._parent)
            if top == high:
                break
            _coarsen(low, high, top, *graph, self._parent)
            bounds.append(top)
        self._bounds = np.array(bounds, INDEX)
        self._twice, visits = np.zeros(len(sizes), dtype=bool), 1
        for level in range(1, len(sizes)):
            most = min(sizes[level - 1] / SHRUNK, DEAREST * sizes[0] / (2 * visits))
            if SMALL < sizes[level] < most:
                self._twice[level], visits = True, 2 * visits

    def cycle(self, right: np.ndarray) -> np.ndarray:
        """Apply M⁻¹ to a (fields, n) array."""
        result = np.array(right, order="C")
        graph = self._starts, self._tails, self._weights, self._mass
        _cycle(result, self._bounds, self._twice, *graph, self._inverse, self._parent, self._work)
        return result


@compiled
def _aggregate(
    low: int,
    high: int,
    starts: np.ndarray,
    tails: np.ndarray,
    weights: np.ndarray,
    mass: np.ndarray,
    inverse: np.ndarray,
    parent: np.ndarray,
) -> int:
    """Write the inverse diagonal and the parents of a level; return the end of the next."""
    stiffest, nearest = np.zeros(high), np.zeros(high, INDEX)
    for i in range(low, high):
        inverse[i] = mass[i]
    for i in range(low, high):
        diagonal, most, friend = inverse[i], stiffest[i], nearest[i]
        for e in range(starts[i], starts[i + 1]):
            j, weight = tails[e], weights[e]
            diagonal += weight
            inverse[j] += weight
            friend, most = j if weight > most else friend, max(most, weight)
            nearest[j] = INDEX(i) if weight > stiffest[j] else nearest[j]
            stiffest[j] = max(stiffest[j], weight)
        inverse[i], stiffest[i], nearest[i] = 1 / diagonal, most, friend
        parent[i] = FREE if diagonal > LOOSE * mass[i] else 0
    top = high
    for i in range(low, high):
        if parent[i] == FREE:
            for e in range(starts[i], starts[i + 1]):
                j = tails[e]
                if parent[j] == FREE and weights[e] >= STRONG * max(stiffest[i], stiffest[j]):
                    parent[i] = parent[j] = top
            top += parent[i] == top
    for i in range(low, high):  # the rest follow their stiffest edges to a node with a parent
        end = node = INDEX(i)
        while parent[end] == FREE:
            end = nearest[end]
        while parent[node] == FREE:
            parent[node] = parent[end]
            node = nearest[node]
    return top


@compiled
def _coarsen(
    low: int,
    high: int,
    top: int,
    starts: np.ndarray,
    tails: np.ndarray,
    weights: np.ndarray,
    mass: np.ndarray,
    parent: np.ndarray,
) -> None:
    """Write the next level: sum the masses in each aggregate and the edges between each two."""
    ends = np.zeros(top - high + 2, INDEX)
    mass[high:top] = 0.0
    for i in range(low, high):
        mass[parent[i]] += mass[i]
        for e in range(starts[i], starts[i + 1]):
            a, b = min(parent[i], parent[tails[e]]), max(parent[i], parent[tails[e]])
            if a != b and a == 0:
                mass[b] += weights[e]
            elif a != b:
                ends[a - high + 2] += 1
    ends[1] = starts[high]
    for k in range(2, len(ends)):
        ends[k] += ends[k - 1]
    for i in range(low, high):
        for e in range(starts[i], starts[i + 1]):
            a, b = min(parent[i], parent[tails[e]]), max(parent[i], parent[tails[e]])
            if a != b and a != 0:
                place = ends[a - high + 1]
                tails[place], weights[place] = b, weights[e]
                ends[a - high + 1] += 1
    after = np.zeros(top - high, INDEX)  # one past the place of the last edge to each node
    read = written = np.int64(starts[high])
    for a in range(high, top):
        while read < ends[a - high + 1]:
            b = tails[read]
            if after[b - high] > starts[a]:
                weights[after[b - high] - 1] += weights[read]
            else:
                tails[written], weights[written] = b, weights[read]
                written += 1
                after[b - high] = written
            read += 1
        starts[a + 1] = written


@compiled
def _cycle(
    fields: np.ndarray,
    bounds: np.ndarray,
    twice: np.ndarray,
    starts: np.ndarray,
    tails: np.ndarray,
    weights: np.ndarray,
    mass: np.ndarray,
    inverse: np.ndarray,
    parent: np.ndarray,
    work: np.ndarray,
) -> None:
    """Overwrite the fields with their solutions, two at a time, which costs little more than one.

    Each level has a Gauss–Seidel sweep backwards on the way down, and one forwards on the way up.
    """
    right, guess, passed, solution = work[0], work[1], work[2], work[3]
    again = np.zeros(len(twice), np.bool_)
    for first in range(0, len(fields), 2):
        second = min(first + 1, len(fields) - 1)
        for i in range(fields.shape[1]):
            right[i + 1, 0], right[i + 1, 1] = fields[first, i], fields[second, i]
        level, down = 0, True
        while True:
            low, high = bounds[level], bounds[level + 1]
            if down:
                for k in range(low, high):
                    node = INDEX(low + high - 1 - k)
                    passed[node, 0] = passed[node, 1] = 0.0
                    _relax(node, starts, tails, weights, inverse, right, guess, passed)
                if level + 1 < len(twice):  # what was passed to a node is now its residual
                    for i in range(high, bounds[level + 2]):
                        right[i, 0] = right[i, 1] = solution[i, 0] = solution[i, 1] = 0.0
                    for i in range(low, high):
                        right[parent[i], 0] += passed[i, 0]
                        right[parent[i], 1] += passed[i, 1]
                    level += 1
                    again[level] = twice[level]
                    continue
            for i in range(low, high):
                guess[i, 0] += solution[parent[i], 0]
                guess[i, 1] += solution[parent[i], 1]
                passed[i, 0], passed[i, 1] = right[i, 0], right[i, 1]
            for i in range(low, high):
                _relax(i, starts, tails, weights, inverse, passed, guess, passed)
            if level == 0:
                break
            boost = BOOST if twice[level] else 1.0
            for i in range(low, high):
                solution[i, 0] += boost * guess[i, 0]
                solution[i, 1] += boost * guess[i, 1]
            down, again[level] = again[level], False
            if down:
                _subtract_product(low, high, starts, tails, weights, mass, solution, right)
            else:
                level -= 1
        for i in range(fields.shape[1]):
            fields[first, i], fields[second, i] = guess[i + 1, 0], guess[i + 1, 1]


@numba.njit(inline="always")
def _relax(
    i: int | np.integer,
    starts: np.ndarray,
    tails: np.ndarray,
    weights: np.ndarray,
    inverse: np.ndarray,
    right: np.ndarray,
    guess: np.ndarray,
    passed: np.ndarray,
) -> None:
    """Solve for node i given its higher neighbours, and pass its pull on to them."""
    u, v = right[i, 0], right[i, 1]
    for e in range(starts[i], starts[i + 1]):
        u += weights[e] * guess[tails[e], 0]
        v += weights[e] * guess[tails[e], 1]
    u, v = u * inverse[i], v * inverse[i]
    guess[i, 0], guess[i, 1] = u, v
    for e in range(starts[i], starts[i + 1]):
        j, weight = tails[e], weights[e]
        passed[j, 0] += weight * u
        passed[j, 1] += weight * v


@compiled
def _subtract_product(
    low: int,
    high: int,
    starts: np.ndarray,
    tails: np.ndarray,
    weights: np.ndarray,
    mass: np.ndarray,
    solution: np.ndarray,
    right: np.ndarray,
) -> None:
    for i in range(low, high):
        u, v = mass[i] * solution[i, 0], mass[i] * solution[i, 1]
        for e in range(starts[i], starts[i + 1]):
            j = tails[e]
            du = weights[e] * (solution[i, 0] - solution[j, 0])
            dv = weights[e] * (solution[i, 1] - solution[j, 1])
            u, v = u + du, v + dv
            right[j, 0] += du
            right[j, 1] += dv
        right[i, 0] -= u
        right[i, 1] -= v
