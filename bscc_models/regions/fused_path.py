"""The graph fused lasso along decreasing penalties, and the two ways to choose one."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.stats import norm

from bscc_models._arrays import group_means
from bscc_models.graphs.graph import Graph
from bscc_models.solvers.fusion.admm import Iterate, Solution, solve_fusion
from bscc_models.solvers.fusion.edges import EdgeSystem
from bscc_models.solvers.fusion.squares import Denoising, Regression

SMALLEST_SHARE = 1e-6  # of the largest penalty
TUNING_TOL = 1e-5
PATIENCE = 1.0  # decades of penalty without improvement, after which the search may stop


class FusedLassoSolver:
    """Minimises ½‖y − c − Xβ‖² + α Σ w|β_i − β_j| + sparsity · α Σ|β_j|, warm-started.

    Parameters
    ----------
    X : ndarray of shape (rows, n_nodes), or None for the identity, with which c is 0.
    """

    def __init__(
        self,
        X: np.ndarray | None,
        y: np.ndarray,
        graph: Graph,
        sparsity: float,
        fit_intercept: bool,
        max_iter: int,
    ) -> None:
        self.graph, self.sparsity, self.max_iter = graph, sparsity, max_iter
        self.has_intercept = fit_intercept and X is not None
        # Without a design or sparsity a shift changes nothing, and centring saves digits.
        self._shift = float(y.mean()) if X is None and sparsity == 0 else 0.0
        self._y_mean = float(y.mean()) if self.has_intercept else 0.0
        self._means = np.zeros(graph.n_nodes)
        if X is not None and self.has_intercept:
            self._means = X.mean(axis=0)
        self.X = None if X is None else X - self._means
        self.y = y - self._y_mean - self._shift
        self._system = EdgeSystem(graph.n_nodes, graph.edges)
        self._start: Iterate | None = None

    def solve(self, alpha: float, tol: float) -> Solution:
        """Solve at one penalty, to a duality gap of ``tol`` times the objective."""
        penalty = alpha * self.sparsity
        loss = Denoising(self.y, penalty) if self.X is None else Regression(self.X, self.y, penalty)
        start = self._start or loss.start(np.zeros((1, self.graph.n_nodes)), self._system)
        capacity = alpha * self.graph.weights
        solution = solve_fusion(
            loss, self._system, capacity, start, tol=tol, max_iter=self.max_iter
        )
        self._start = solution.point
        return solution

    def coefficients(self, solution: Solution) -> tuple[np.ndarray, float]:
        """Return β and the intercept."""
        coef = solution.point.values[0] + self._shift
        return coef, self._y_mean - float(self._means @ coef)

    def degrees_of_freedom(self, solution: Solution) -> int:
        """Count the intercept and the fused groups that are free to move."""
        point = solution.point
        free = point.labels[point.values[0] != 0] if self.sparsity else point.labels
        return len(np.unique(free)) + self.has_intercept

    def largest_alpha(self) -> float:
        """Return a penalty from which the solution no longer changes."""
        system, weights = self._system, self.graph.weights
        pull = self.y if self.X is None else self.X.T @ self.y
        components = self.graph.components()
        if self.sparsity > 0:
            level = np.abs(group_means(pull[None], components)).max() / self.sparsity
        else:
            level = 0.0
            if self.X is not None:
                levels = group_means(self.X, components)
                pull = self.X.T @ (self.y - levels @ np.linalg.lstsq(levels, self.y)[0])
        largest = max(level, np.max(np.abs(system.route(pull[None], weights)) / weights, initial=0))
        if self.sparsity > 0:
            largest = min(largest, np.abs(pull).max() / self.sparsity)
        return 1.01 * float(largest) or 1.0

    def bic(self, solution: Solution) -> float:
        """Return the Bayesian information criterion, up to a constant.

        A signal's noise level is read from its differences along edges. In regression, and where
        most differences are zero, it is profiled out.
        """
        coef, rows = solution.point.values[0], len(self.y)
        squares = float(np.sum((self.y - (coef if self.X is None else self.X @ coef)) ** 2))
        complexity = self.degrees_of_freedom(solution) * np.log(rows)
        if self.X is None and self.graph.n_edges:
            jumps = np.abs(self._system.differences(self.y[None]))
            if (noise := np.median(jumps) / (np.sqrt(2) * norm.ppf(0.75))) > 0:
                return squares / noise**2 + complexity
        return rows * np.log(max(squares, np.finfo(float).tiny) / rows) + complexity


def choose_alpha(
    solver: FusedLassoSolver, folds: Sequence[tuple] | None, n_alphas: int, tol: float
) -> tuple[float, pd.DataFrame]:
    """Walk down the penalties until BIC, or the folds' error, has long stopped improving."""
    alphas = solver.largest_alpha() * np.geomspace(1, SMALLEST_SHARE, n_alphas)
    n, tol, tried = len(solver.y), max(tol, TUNING_TOL), list[tuple[float, int, float]]()
    errors = zip(*(held_out_errors(solver, a, b, alphas, tol) for a, b in folds or ()), strict=True)
    for alpha in alphas:
        solution = solver.solve(alpha, tol)
        freedom = solver.degrees_of_freedom(solution)
        # Near interpolation the likelihood is unbounded, and BIC would choose it.
        if not folds and tried and min(freedom, solver.graph.n_nodes) > n / 2:
            break
        tried.append((alpha, freedom, sum(next(errors)) / n if folds else solver.bic(solution)))
        best = min(tried, key=lambda row: row[2])
        grown = freedom >= min(2 * best[1] + 5, min(n, solver.graph.n_nodes) / 2)
        if grown and alpha < best[0] / 10**PATIENCE:
            break
    columns = ["alpha", "degrees_of_freedom", "mean_squared_error" if folds else "bic"]
    return float(best[0]), pd.DataFrame(tried, columns=columns)


def held_out_errors(
    whole: FusedLassoSolver, train: np.ndarray, test: np.ndarray, alphas: np.ndarray, tol: float
) -> Iterator[float]:
    """Yield the test rows' sum of squared errors at each penalty, from a fit that never saw them.

    With no design matrix, a held-out node's value is replaced by the mean of its training
    neighbours, so that the graph stays whole.
    """
    settings = (whole.graph, whole.sparsity, whole.has_intercept, whole.max_iter)
    if whole.X is None:
        links = whole.graph.adjacency()[:, train]
        known, total = whole.y[train], links.sum(axis=1)
        filled = np.where(total > 0, links @ known / np.where(total > 0, total, 1), known.mean())
        filled[train] = known
        solver, share = FusedLassoSolver(None, filled, *settings), 1.0
    else:
        solver = FusedLassoSolver(whole.X[train], whole.y[train], *settings)
        share = len(train) / len(whole.y)  # the loss is a sum over rows
    for alpha in alphas:
        coef, intercept = solver.coefficients(solver.solve(share * alpha, tol))
        predicted = coef[test] if whole.X is None else whole.X[test] @ coef + intercept
        yield float(np.sum((whole.y[test] - predicted) ** 2))
