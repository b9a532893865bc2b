"""Choosing a clustering penalty without labels, by agreement across subsamples."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

from bscc_models.clustering.solver.path import ClusteringSolver, ConvexPath
from bscc_models.graphs.convert import as_graph
from bscc_models.graphs.graph import Graph
from bscc_models.graphs.weighted import kernel_graph

SUBSAMPLE = 0.8
NEARLY_AS_STABLE = 0.03
FAST_TOL = 1e-4
FEATURE_PENALTY_SHARES = (0.0, 0.03, 0.1, 0.3)  # of the largest column norm


class ConvexProblem(NamedTuple):
    """All but the penalties. ``kernel`` holds ``kernel_graph``'s settings, if it made the graph."""

    X: np.ndarray
    graph: Graph
    kernel: tuple[int, float | None, bool] | None
    norm: float
    feature_weights: np.ndarray | None
    max_iter: int

    def solver(self, penalty: float, rows: np.ndarray | None = None) -> ClusteringSolver:
        """Return the solver at a feature penalty, for all rows or for some."""
        X, graph = self.X, self.graph
        if rows is not None:
            X, penalty = X[rows], penalty * np.sqrt(len(rows) / len(X))
            among = graph.adjacency()[rows][:, rows]
            graph = kernel_graph(X, *self.kernel) if self.kernel else as_graph(among)
        settings = dict(zip(self._fields[3:], self[3:], strict=True))
        return ClusteringSolver(X, graph, feature_penalty=float(penalty), **settings)  # type: ignore[arg-type]


class Tuned(NamedTuple):
    """The penalties, with the candidates' scores and the chosen one's path where there are any."""

    gamma: float | None
    feature_penalty: Any
    stability: Any
    path: ConvexPath | None


def tune(
    problem: ConvexProblem, given: Tuned, k: int | None, n_gammas: int, subsamples: list[np.ndarray]
) -> Tuned:
    """Choose by stability whichever penalty is left open; ``k`` clusters, if given, fix γ."""
    penalties, tables, paths = [given.feature_penalty], [], {}
    if given.feature_penalty == "stability":
        widest = np.sqrt(len(problem.X)) * problem.X.std(axis=0).max()
        penalties = [share * widest for share in FEATURE_PENALTY_SHARES]
    for penalty in penalties:
        solver = problem.solver(penalty)
        if given.gamma is None and k is None:
            path = paths[penalty] = solver.path(np.geomspace(*solver.span(), n_gammas), FAST_TOL)
        else:
            path = solver.path([solver.fit(given.gamma, k, FAST_TOL).gamma], FAST_TOL)
        table = stability_along(path, partial(problem.solver, penalty), subsamples, FAST_TOL)
        tables.append(table.assign(feature_penalty=penalty))
    scores = pd.concat(tables[::-1], ignore_index=True)  # ties go to the sparser
    if scores.empty:
        gamma = solver.span()[1] if given.gamma is None else given.gamma
        return Tuned(gamma, penalties[0], scores, None)
    gamma, penalty = map(float, most_stable(scores)[["gamma", "feature_penalty"]])
    return Tuned(gamma, penalty, scores, paths.get(penalty))


def stability_along(
    path: ConvexPath,
    solver_for: Callable[[np.ndarray], ClusteringSolver],
    subsamples: list[np.ndarray],
    tol: float,
) -> pd.DataFrame:
    """Score the penalties of a path that give from 2 to 2√n clusters.

    The score is the mean adjusted Rand index between the path's clusters and those of a subsample
    solved afresh at the same penalty. A subsample that fuses into one cluster scores 0.
    """
    n = path.labels.shape[1]
    steps = np.flatnonzero((path.n_clusters >= 2) & (path.n_clusters <= 2 * np.sqrt(n)))
    scores = np.zeros(len(steps))
    for rows in subsamples if len(steps) else []:
        again = solver_for(rows).path(path.gammas[steps], tol)
        for at, labels in enumerate(again.labels):
            if again.n_clusters[at] > 1:
                scores[at] += adjusted_rand_score(path.labels[steps[at], rows], labels)
    return pd.DataFrame(
        {
            "gamma": path.gammas[steps],
            "n_clusters": path.n_clusters[steps],
            "n_sizeable": [sum(np.bincount(path.labels[at]) >= max(3, n / 50)) for at in steps],
            "stability": scores / len(subsamples),
        }
    )


def draw_subsamples(n: int, count: int, seed: int) -> list[np.ndarray]:
    """Draw sorted row numbers without replacement."""
    rng, size = np.random.default_rng(seed), int(np.ceil(SUBSAMPLE * n))
    return [np.sort(rng.choice(n, size, replace=False)) for _ in range(count)]


def most_stable(table: pd.DataFrame) -> pd.Series:
    """Pick a row of the table.

    A coarse split is stable whenever a finer one is, so near-ties go to the one with most
    sizeable clusters. Splitting off a few stray rows counts only if nothing else is on offer.
    """
    table = table[table["n_sizeable"] >= min(2, table["n_sizeable"].max())]
    near = table[table["stability"] >= table["stability"].max() - NEARLY_AS_STABLE]
    finest = near[near["n_sizeable"] == near["n_sizeable"].max()]
    finest = finest[finest["n_clusters"] == finest["n_clusters"].min()]
    return finest.loc[finest["stability"].idxmax()]
