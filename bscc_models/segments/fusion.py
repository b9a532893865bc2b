"""Self-segmenting regression: whitening, adaptive weights, a minimum size, and refits."""

from typing import NamedTuple

import numpy as np

from bscc_models.graphs.graph import Graph
from bscc_models.solvers.fusion.admm import Iterate, Solution, solve_fusion
from bscc_models.solvers.fusion.edges import EdgeSystem
from bscc_models.solvers.fusion.families import FAMILIES
from bscc_models.solvers.fusion.glm import POOLED_RIDGE, RowLoss, fit_glm, fit_pooled, solve_iwls
from bscc_models.solvers.fusion.norms import column_norms
from bscc_models.validation import constant_columns

JUMP_SCALE = 0.15  # b of the adaptive weights, in standard errors of a single row's η
PILOT_SHARE = 1 / 7  # the first weights are those of a jump of 6b, about one standard error
REWEIGHTING_TOL = 1e-5  # the rounds before the last only supply weights
COLLINEAR = 1e-9


class Basis(NamedTuple):
    """Coordinates in which the penalty is the root mean square change of the predictor.

    The design is [1, (X − means) @ rotation] and the response (y − level) / unit.
    """

    means: np.ndarray  # (p,)
    rotation: np.ndarray  # (p, d − 1)
    level: float
    unit: float

    @classmethod
    def of(cls, X: np.ndarray, y: np.ndarray, family: str, standardize: bool) -> "Basis":
        """Whiten X, dropping constant and collinear directions, and scale a Gaussian y."""
        p = X.shape[1]
        if not standardize:
            return cls(np.zeros(p), np.eye(p), 0.0, 1.0)
        varying = ~constant_columns(X)
        means, spread = X.mean(axis=0), X[:, varying].std(axis=0)
        scaled = (X - means)[:, varying] / spread
        variances, axes = np.linalg.eigh(scaled.T @ scaled / len(X))
        kept = variances > COLLINEAR
        rotation = np.zeros((p, kept.sum()))
        rotation[varying] = axes[:, kept] / np.sqrt(variances[kept]) / spread[:, None]
        if family != "gaussian":
            return cls(means, rotation, 0.0, 1.0)
        unit = 1.0 if constant_columns(y[:, None])[0] else float(y.std())
        return cls(means, rotation, float(y.mean()), unit)

    def design(self, X: np.ndarray) -> np.ndarray:
        """Return the (d, rows) design."""
        return np.vstack([np.ones(len(X)), ((X - self.means) @ self.rotation).T])

    def jacobian(self) -> np.ndarray:
        """Return the (d, 1 + p) matrix from these coordinates to intercept and slopes."""
        matrix = np.zeros((1 + self.rotation.shape[1], 1 + len(self.means)))
        matrix[0, 0], matrix[1:, 0], matrix[1:, 1:] = (
            1.0,
            -self.means @ self.rotation,
            self.rotation.T,
        )
        return self.unit * matrix

    def restore(self, coef: np.ndarray) -> np.ndarray:
        """Turn (..., d) coefficients into intercept and slopes (..., 1 + p) in the user's units."""
        restored = coef @ self.jacobian()
        restored[..., 0] += self.level
        return restored


class SegmentSettings(NamedTuple):
    """How to segment; see ``NetworkLassoRegressor`` for each."""

    family: str
    method: str
    n_reweightings: int
    ridge: float
    standardize: bool
    max_iter: int


class SegmentSolver:
    """The network lasso of one table, solved at any penalty from the last solution.

    Parameters
    ----------
    X : ndarray of shape (rows, p)
    y, nodes : ndarray of shape (rows,)
        ``nodes`` gives each row's node of ``graph``.

    Attributes
    ----------
    capacity : ndarray of shape (n_edges,)
        Penalty times weight in the last convex problem solved.
    """

    def __init__(
        self,
        X: np.ndarray,
        y: np.ndarray,
        nodes: np.ndarray,
        graph: Graph,
        settings: SegmentSettings,
    ) -> None:
        self.graph, self.settings = graph, settings
        self.basis = Basis.of(X, y, settings.family, settings.standardize)
        family, design = FAMILIES[settings.family], self.basis.design(X)
        y = (y - self.basis.level) / self.basis.unit
        ridge = settings.ridge * np.maximum(np.bincount(nodes, minlength=graph.n_nodes), 1)
        self.loss = RowLoss(family, design, y, nodes, fit_pooled(family, design, y)[:, None], ridge)
        self.system = EdgeSystem(graph.n_nodes, graph.edges)
        self.capacity, self.n_iter = graph.weights, 0
        self._pilot = self.loss.start(self.loss.centre.repeat(graph.n_nodes, axis=1), self.system)

    @property
    def jump_scale(self) -> float:
        """The difference along an edge at which its adaptive weight is halved."""
        return JUMP_SCALE / np.sqrt(self.loss.row_curvature)

    def largest_alpha(self) -> float:
        """Return a penalty that about fuses each component into one segment."""
        loss, weights = self.loss, self.graph.weights
        residual = loss.y - loss.family.mean(loss.centre[:, 0] @ loss.design)
        flows = self.system.route(loss.gathered(residual * loss.design), weights)
        largest = float(np.max(column_norms(flows) / weights, initial=0.0)) or 1.0
        return largest / np.sqrt(PILOT_SHARE) if self.settings.n_reweightings else largest

    def solve(self, alpha: float, tol: float, min_size: int = 1) -> Solution:
        """Fit at one penalty. The certificate is that of the last convex problem.

        Reweighting by b / (b + ‖β_i − β_j‖) is the EM algorithm of the slides' hierarchy: each
        round lowers loss + α Σ w b log(1 + ‖β_i − β_j‖ / b). Segments of fewer than
        ``min_size`` rows are then tied to a neighbour, and the problem is solved again.
        """
        rounds, full = self.settings.n_reweightings, alpha * self.graph.weights
        rough = max(tol, REWEIGHTING_TOL)
        capacity = PILOT_SHARE * full if rounds else full
        solution = self._minimise(capacity, self._pilot, rough if rounds else tol)
        self._pilot = solution.point
        for left in range(rounds)[::-1]:
            jumps = column_norms(self.system.differences(solution.point.values))
            capacity = full / (1.0 + jumps / self.jump_scale)
            solution = self._minimise(capacity, solution.point, rough if left else tol)
        for firmness in np.logspace(2, 8, 25):
            if not (welds := self._welds(solution.point.labels, min_size)).any():
                break
            firm = firmness * min_size * np.sqrt(self.loss.row_curvature)
            capacity = np.where(welds, np.maximum(self.capacity, firm), self.capacity)
            solution = self._minimise(capacity, solution.point, tol)
        return solution

    def coefficients(self, solution: Solution) -> np.ndarray:
        """Return each node's intercept and slopes, (n_nodes, 1 + p), in the user's units."""
        labels = solution.point.labels
        first = np.unique(labels, return_index=True)[1]
        return self.basis.restore(solution.point.values[:, first].T)[labels]

    def refit(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fit each label's rows on their own: coefficients and standard errors, (labels, 1 + p).

        A faint ridge keeps a separable segment finite, with a huge standard error.
        """
        loss, jacobian = self.loss, self.basis.jacobian()
        gaussian, d = loss.family.name == "gaussian", len(loss.design)
        fits, variances, squares = [], [], 0.0
        for rows in np.split(np.argsort(labels), np.cumsum(np.bincount(labels))[:-1]):
            design, y = loss.design[:, rows], loss.y[rows]
            ridge = 1e-6 if gaussian else POOLED_RIDGE
            coef, hessian = fit_glm(loss.family, design, y, loss.centre[:, 0], ridge)
            fits.append(coef)
            variances.append(np.sum(jacobian * np.linalg.solve(hessian, jacobian), axis=0))
            squares += float(np.sum((y - coef @ design) ** 2))
        spare = np.maximum(np.bincount(labels) - d, 0).sum()
        dispersion = squares / spare if gaussian and spare else 1.0
        return self.basis.restore(np.array(fits)), np.sqrt(dispersion * np.abs(variances))

    def _minimise(self, capacity: np.ndarray, start: Iterate, tol: float) -> Solution:
        solve = solve_fusion if self.settings.method == "admm" else solve_iwls
        solution = solve(
            self.loss, self.system, capacity, start, tol=tol, max_iter=self.settings.max_iter
        )
        self.capacity, self.n_iter = capacity, self.n_iter + solution.n_iter
        return solution

    def _welds(self, labels: np.ndarray, least: int) -> np.ndarray:
        """Mark edges that tie each small segment to the neighbours that pull on it most.

        Small segments join, the smallest first, until each union is large enough or is a whole
        component. The edges inside a small segment are marked too, so that it stays in one piece.
        """
        sizes = np.bincount(labels, self.loss.counts)
        ends = np.array([labels[self.system.heads], labels[self.system.tails]])
        touching = (sizes[ends] < least).any(axis=0)
        border = touching & (ends[0] != ends[1])
        if least == 1 or not border.any():
            return np.zeros_like(border)
        pulls: dict[int, dict[int, float]] = {}
        strengths = self.capacity[border] + 1e-12 * self.graph.weights[border]
        for first, second, strength in zip(
            *ends[:, border].tolist(), strengths.tolist(), strict=True
        ):
            for own, other in ((first, second), (second, first)):
                links = pulls.setdefault(own, {})
                links[other] = links.get(other, 0.0) + strength
        owner = np.arange(len(sizes))

        def root(segment: int) -> int:
            while owner[segment] != segment:
                segment = int(owner[segment])
            return segment

        for segment in sorted(pulls, key=lambda segment: sizes[segment]):
            while sizes[own := root(segment)] < least:
                totals: dict[int, float] = {}
                for other, strength in pulls[own].items():
                    totals[root(other)] = totals.get(root(other), 0.0) + strength
                totals.pop(own, None)
                if not totals:
                    break
                host = max(totals, key=totals.__getitem__)
                owner[own], sizes[host] = host, sizes[host] + sizes[own]
                for other, strength in totals.items():
                    pulls[host][other] = pulls[host].get(other, 0.0) + strength
        unions = np.array([root(segment) for segment in range(len(sizes))])[ends]
        return touching & (unions[0] == unions[1])
