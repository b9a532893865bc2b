"""Convex clustering: one penalty, a warm-started path, and the search for a cluster count."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from bscc_models._arrays import group_means
from bscc_models.graphs.graph import Graph
from bscc_models.solvers.fusion.admm import Iterate, Solution, solve_fusion
from bscc_models.solvers.fusion.edges import EdgeSystem
from bscc_models.solvers.fusion.norms import column_norms
from bscc_models.solvers.fusion.squares import FieldSparseProximity, Proximity

DUAL_NORM = {1: np.inf, 2: 2, np.inf: 1}
LARGEST_FEATURE_WEIGHT = 1e6
FEWEST_COMPILED = 4000  # edges; below this a whole path takes less time than loading compiled code
FARTHEST_PREDICTED = 3.0  # the longest step in γ, in units of the last, that is extrapolated
BALANCED = 20.0  # flows are kept if their squared imbalance is within this many allowed gaps


class ConvexPath(NamedTuple):
    """The solutions at g increasing penalties.

    Attributes
    ----------
    gammas, n_clusters, objectives, duality_gaps : ndarray of shape (g,)
    labels : ndarray of shape (g, n)
    cluster_centers : list of g arrays of shape (n_clusters, p)
    """

    gammas: np.ndarray
    n_clusters: np.ndarray
    objectives: np.ndarray
    duality_gaps: np.ndarray
    labels: np.ndarray
    cluster_centers: list[np.ndarray]

    def centers(self) -> np.ndarray:
        """Return every row's centre at every penalty, of shape (g, n, p)."""
        return np.array([c[k] for c, k in zip(self.cluster_centers, self.labels, strict=True)])

    def linkage(self) -> np.ndarray:
        """Return SciPy's linkage matrix, with penalties for heights.

        A cluster can split again along a path, so rows join at the penalty from which they stay
        together. Rows that never do are joined at twice the last penalty.
        """
        n = self.labels.shape[1]
        nested = [np.zeros(n, dtype=np.int64)]
        for labels in self.labels[::-1]:
            nested.append(np.unique(nested[-1] * n + labels, return_inverse=True)[1])
        heights = [*self.gammas, 2 * self.gammas[-1]]
        merges: list[tuple[int, int, float, int]] = []
        trees = [(row, row, 1) for row in range(n)]  # a member, the tree's number, its size
        for labels, height in zip(nested[::-1], heights, strict=True):
            joined: dict[int, tuple[int, int, int]] = {}
            for member, tree, size in trees:
                if labels[member] in joined:
                    _, other, other_size = joined[labels[member]]
                    merges.append((other, tree, height, size + other_size))
                    tree, size = n + len(merges) - 1, size + other_size
                joined[labels[member]] = (member, tree, size)
            trees = list(joined.values())
        return np.array(merges, dtype=float).reshape(-1, 4)


class Clustering(NamedTuple):
    """The solution at one penalty, with rows of equal centre under one label."""

    gamma: float
    labels: np.ndarray  # (n,)
    cluster_centers: np.ndarray  # (n_clusters, p), about the column means
    feature_weights: np.ndarray  # (p,)
    objective: float
    gap: float

    @property
    def n_clusters(self) -> int:
        return len(self.cluster_centers)


class ClusteringSolver:
    """Minimises ½‖X − A‖² + γ Σ w‖a_i − a_j‖ + feature_penalty Σ u_j‖a_·j‖₂ for centred X.

    Each solve starts from the last two. Graphs of many edges go to the compiled solver.

    Parameters
    ----------
    X : ndarray of shape (n, p)
    feature_weights : ndarray of shape (p,), optional
        The u_j. By default they are inverse to the columns' norms in the solution without a
        feature penalty at the same γ, and 1 for the strongest column.

    Attributes
    ----------
    unfinished : list of Solution
        The solves that hit ``max_iter``.
    """

    def __init__(
        self,
        X: np.ndarray,
        graph: Graph,
        *,
        norm: float = 2,
        feature_penalty: float = 0.0,
        feature_weights: np.ndarray | None = None,
        max_iter: int = 10_000,
    ) -> None:
        self.means = X.mean(axis=0)
        self.norm, self.max_iter = norm, max_iter
        self.feature_penalty, self.feature_weights = feature_penalty, feature_weights
        self.unfinished: list[Solution] = []
        self.n_iter = 0
        self._places, self._weights, self._system, self._solve = _engine(graph)
        self._n_components = int(self._system.groups(self._weights > 0).max()) + 1
        self._plain = Proximity((X - self.means)[np.argsort(self._places)].T)
        self._history: dict[type, list[tuple[float, Solution]]] = {}
        self._final: Clustering | None = None  # all is fused, and stays so at greater penalties

    def solve(self, gamma: float, tol: float) -> Clustering:
        """Solve at one penalty, to a duality gap of ``tol`` times the objective."""
        if (last := self._final) and gamma >= last.gamma and last.gap <= tol * last.objective:
            return last._replace(gamma=gamma)
        loss, weights = self._plain, self.feature_weights
        if weights is None:
            weights = np.ones(len(loss.target))
            if self.feature_penalty > 0:
                spread = column_norms(self._minimise(loss, gamma, tol).point.values.T)
                if spread.max() > 1e-9 * np.sqrt(loss.size):
                    weights /= np.maximum(spread / spread.max(), 1 / LARGEST_FEATURE_WEIGHT)
        if self.feature_penalty > 0:
            loss = FieldSparseProximity(loss.target, self.feature_penalty * weights)
        solution = self._minimise(loss, gamma, tol)
        labels, centers = self._distinct(solution.point)
        fit = Clustering(gamma, labels, centers, weights, solution.objective, solution.gap)
        if loss is self._plain and solution.n_groups == self._n_components:
            self._final = fit
        return fit

    def fit(self, gamma: float | None, n_clusters: int | None, tol: float) -> Clustering:
        """Solve at the penalty, or search for the number of clusters if that is given."""
        return self.search(n_clusters, tol) if n_clusters else self.solve(gamma or 0.0, tol)

    def path(self, gammas: Sequence[float] | np.ndarray, tol: float) -> ConvexPath:
        """Solve at each of the increasing penalties."""
        fits = [self.solve(gamma, tol) for gamma in gammas]
        return ConvexPath(
            np.array(gammas, dtype=float),
            np.array([fit.n_clusters for fit in fits]),
            np.array([fit.objective for fit in fits]),
            np.array([fit.gap for fit in fits]),
            np.array([fit.labels for fit in fits], dtype=np.int32),
            [fit.cluster_centers + self.means for fit in fits],
        )

    def search(self, n_clusters: int, tol: float) -> Clustering:
        """Bisect for a penalty with this many clusters; if there is none, the nearest count."""
        low, high = self.span(0.0)
        many, few = self.solve(0.0, tol), self.solve(high, tol)
        while few.n_clusters < n_clusters < many.n_clusters and high > low * (1 + 1e-6):
            middle = self.solve(float(np.sqrt(low * high)), tol)
            if middle.n_clusters > n_clusters:
                low, many = middle.gamma, middle
            else:
                high, few = middle.gamma, middle
        return min(many, few, key=lambda fit: abs(fit.n_clusters - n_clusters))

    def span(self, share: float = 0.05) -> tuple[float, float]:
        """Return penalties before about ``share`` of the edges can fuse, and after all have."""
        system, target, weights = self._system, self._plain.target, self._weights
        lengths = column_norms(system.differences(target), np.inf)
        if not lengths.any():
            return 0.5, 1.0
        degree = system.degrees(weights)
        earliest = lengths / (degree[system.heads] + degree[system.tails])
        last = np.max(column_norms(system.route(target, weights), DUAL_NORM[self.norm]) / weights)
        return min(float(np.quantile(earliest[lengths > 0], share)), 0.5 * last), 1.05 * last

    def _minimise(self, loss: Proximity, gamma: float, tol: float) -> Solution:
        if gamma == 0:  # known in closed form; iterating would blur duplicates by rounding
            forces = loss.node_multiplier(loss.target, 1.0)
            point = loss.start(loss.target - forces, self._system)._replace(forces=forces)
            return Solution(point, loss.value(point.values), 0.0, 0, True)
        history = self._history.setdefault(type(loss), [])
        start = self._predict(loss, gamma, tol)
        settings = {"norm": self.norm, "tol": tol, "max_iter": self.max_iter}
        solution = self._solve(loss, self._system, gamma * self._weights, start, **settings)
        history[:] = [*history[-1:], (gamma, solution)]
        self.n_iter += solution.n_iter
        if not solution.converged:
            self.unfinished.append(solution)
        return solution

    def _predict(self, loss: Proximity, gamma: float, tol: float) -> Iterate:
        """Guess the solution at a penalty, along the line through the last two where that helps."""
        if not (history := self._history[type(loss)]):
            return loss.start(loss.target, self._system)
        (before, older), (earlier, last) = history[0], history[-1]
        point = last.point
        if not 0 < gamma - earlier < FARTHEST_PREDICTED * (earlier - before):
            return point._replace(flows=self._stretched(point, gamma / earlier))
        ahead = (gamma - earlier) / (earlier - before)
        values = group_means((1 + ahead) * point.values - ahead * older.point.values, point.labels)
        guess = point._replace(values=values.take(point.labels, axis=1))
        if last.n_groups == older.n_groups:  # if the flows still balance, a line only adds noise
            flows = self._stretched(point, gamma / earlier)
            imbalance = loss.target - point.values - point.forces - self._system.divergence(flows)
            if np.sum(imbalance**2) <= BALANCED * tol * last.objective:
                return guess._replace(flows=flows)
        return guess._replace(flows=(1 + ahead) * point.flows - ahead * older.point.flows)

    def _stretched(self, point: Iterate, ratio: float) -> np.ndarray:
        """Return the flows, with those between groups grown by ``ratio``, as capacities have."""
        cut = point.labels[self._system.heads] != point.labels[self._system.tails]
        return point.flows * np.where(cut, ratio, 1.0)

    def _distinct(self, point: Iterate) -> tuple[np.ndarray, np.ndarray]:
        """Merge fused groups of identical centre, and number clusters in order of first row."""
        labels, first = _by_first_row(point.labels[self._places])
        centers = np.ascontiguousarray(point.values[:, self._places[first]].T) + 0.0  # no -0.0
        if np.diff(np.sort(centers[:, 0])).all():
            return labels, centers
        merged, first = _by_first_row(np.unique(centers, axis=0, return_inverse=True)[1])
        return merged[labels], centers[first]


def _by_first_row(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Renumber consecutive labels in order of appearance; also return where each first appears."""
    first = np.full(labels.max() + 1, len(labels))
    np.minimum.at(first, labels, np.arange(len(labels)))
    is_first = np.zeros(len(labels), dtype=bool)
    is_first[first] = True
    return (is_first.cumsum(dtype=np.int32) - 1)[first][labels], is_first.nonzero()[0]


def _engine(graph: Graph) -> tuple[np.ndarray, np.ndarray, EdgeSystem, Callable[..., Solution]]:
    """Return each row's place among the nodes, the edges' weights, their system and its solver."""
    n = graph.n_nodes
    if graph.n_edges < FEWEST_COMPILED:
        return np.arange(n), graph.weights, EdgeSystem(n, graph.edges), solve_fusion
    from bscc_models.solvers.fusion.primal_dual import LargeSystem, solve_proximity  # loads Numba

    # Neighbours get close numbers, and so lie close in memory.
    places = np.argsort(reverse_cuthill_mckee(graph.adjacency(), symmetric_mode=True))
    graph = Graph.from_edges(places[graph.edges], n, graph.weights)
    return places, graph.weights, LargeSystem(n, graph.edges), solve_proximity
