"""The solver core: ADMM with a step size for each edge, stopped by the duality gap.

It minimises loss(B) + Σ_e c_e ‖b_i − b_j‖. Each round sets the penalty parameter of edge e to
ρ_e ∝ c_e / (‖b_i − b_j‖ + blur), where the blur shrinks with the gap, and refactorises the
Laplacian. Fused edges thus become stiff and cut edges slack, so that a cluster moves as one body
and the iteration count barely depends on its size.
"""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from bscc_models._arrays import group_means
from bscc_models.errors import ConvergenceWarning, NumericalError
from bscc_models.solvers.fusion.edges import EdgeSystem, Solve
from bscc_models.solvers.fusion.norms import column_norms, project_dual

STIFFNESS = 0.1  # ρ as a share of the curvature c / ‖difference‖ of an edge's penalty
BLUR = 0.1  # in units of the typical error on an edge that the gap allows
STIFFEST = 1e7  # times the loss's curvature; keeps the factorisation accurate
RELAXATION = 1.7
ROUND = 8  # iterations between looks at the gap
MANY_EDGES = 200_000  # from here a factorisation costs most of a round, so rounds are doubled
ROUNDING = 1e-13  # the share of the loss's size below which a gap is rounding error


class Loss(ABC):
    """A quadratic, solved exactly in each iteration, plus a node term split off by ADMM.

    Attributes
    ----------
    curvature : float
        The typical second derivative in one node's value.
    size : float
        The loss of a trivial fit.
    is_split : bool
        Whether there is a node term.
    """

    curvature: float
    size: float
    is_split: bool

    @abstractmethod
    def value(self, values: np.ndarray) -> float:
        """Return the loss, node term included."""

    @abstractmethod
    def lower_bound(self, system: EdgeSystem, capacity: np.ndarray, at: "Iterate") -> float:
        """Return the dual objective at a feasible point made from the iterate's multipliers."""

    @abstractmethod
    def minimiser(self, system: EdgeSystem, edge: np.ndarray, node: np.ndarray | float) -> Solve:
        """Return force ↦ argmin quadratic(B) + ½ Σ edge‖DB‖² + ½ Σ node‖B‖² − ⟨force, B⟩."""

    def copies(self, values: np.ndarray) -> np.ndarray:
        """Copy node values to the node term's arguments, where a node may have several."""
        return values

    def gathered(self, forces: np.ndarray) -> np.ndarray:
        """Sum forces on the copies at their nodes: the adjoint of :meth:`copies`."""
        return forces

    def node_stiffness(
        self, values: np.ndarray, blur: float, hold: np.ndarray
    ) -> np.ndarray | float:
        """Return the ADMM penalty parameter σ of the node term. ``hold`` sums each node's ρ."""
        return self.curvature

    def node_multiplier(self, load: np.ndarray, stiffness: np.ndarray | float) -> np.ndarray:
        """Return load − σ · prox(load / σ), a subgradient of the node term at that prox."""
        return np.zeros_like(load)

    def start(self, values: np.ndarray, system: EdgeSystem) -> "Iterate":
        """Return an iterate at ``values`` with no multipliers."""
        flows, forces = np.zeros((len(values), system.n_edges)), np.zeros_like(self.copies(values))
        return Iterate(values, np.arange(system.n_nodes), flows, forces)

    def zeroed(self, values: np.ndarray, labels: np.ndarray, copies: np.ndarray) -> np.ndarray:
        """Carry the exact zeros of the node term's ``copies`` over to the fused ``values``."""
        return values


class Iterate(NamedTuple):
    """A primal point with exact fusions and its multipliers; also a warm start."""

    values: np.ndarray  # (fields, n), equal within a label
    labels: np.ndarray  # (n,)
    flows: np.ndarray  # (fields, m), the edges' multipliers
    forces: np.ndarray  # (fields, copies), the node term's multipliers


class Solution(NamedTuple):
    """An iterate with its certificate: the optimum is at least ``objective - gap``."""

    point: Iterate
    objective: float
    gap: float
    n_iter: int
    converged: bool

    @property
    def n_groups(self) -> int:
        return int(self.point.labels.max()) + 1


def certify(
    loss: Loss, system: EdgeSystem, capacity: np.ndarray, point: Iterate, norm: float = 2
) -> tuple[float, float]:
    """Return the objective and the duality gap at a point whose flows are within capacity."""
    lengths = column_norms(system.differences(point.values), norm)
    objective = loss.value(point.values) + float(capacity @ lengths)
    return objective, checked_gap(objective, loss.lower_bound(system, capacity, point))


def checked_gap(objective: float, lower_bound: float) -> float:
    """Return the duality gap, which rounding must not make negative."""
    if np.isnan(gap := objective - lower_bound):
        raise NumericalError("The fusion solver overflowed. Rescale the data or the penalty.")
    return max(gap, 0.0)


def solve_fusion(
    loss: Loss,
    system: EdgeSystem,
    capacity: np.ndarray,
    start: Iterate,
    *,
    norm: float = 2,
    tol: float = 1e-7,
    enough: float = 0.0,
    max_iter: int = 10_000,
) -> Solution:
    """Minimise ``loss`` + Σ capacity · ‖difference‖.

    Parameters
    ----------
    capacity : ndarray of shape (m,)
        Penalty times weight, for each edge.
    tol, enough : float
        Stop once the gap is below ``tol`` times the objective, or below ``enough``.
    """
    point = start._replace(flows=project_dual(start.flows, capacity, norm))
    objective, gap = certify(loss, system, capacity, point, norm)
    enough = max(enough, ROUNDING * loss.size)
    jumps, copies = system.differences(point.values), loss.copies(point.values)
    flows, forces = point.flows, point.forces
    n_iter = next_tuning = 0
    length = ROUND if system.n_edges < max(MANY_EDGES, system.n_nodes) else 2 * ROUND
    # Even a start that is good enough gets one round, which finds its fusions.
    while n_iter == 0 or (gap > max(tol * objective, enough) and n_iter < max_iter):
        if n_iter >= next_tuning:  # ever more rarely: ADMM converges for fixed parameters
            next_tuning = n_iter + n_iter // 8
            error = max(min(gap, objective), tol * objective, enough, np.finfo(float).tiny)
            blur = BLUR * np.sqrt(error / (loss.curvature * (system.n_edges + 1)))
            edge = STIFFNESS * capacity / (column_norms(jumps) + blur)
            ceiling = STIFFEST / (1 + (n_iter / 200) ** 2)  # a stall may be the solves' rounding
            edge = np.clip(edge, loss.curvature / STIFFEST**2, loss.curvature * ceiling)
            node = loss.node_stiffness(copies, blur, system.degrees(edge)) if loss.is_split else 0.0
            minimise = loss.minimiser(system, edge, node)
            tension, load = edge * jumps + flows, node * copies + forces
        steps = min(length, max_iter - n_iter)
        for _ in range(steps):
            elastic = tension - flows
            force = system.divergence(elastic - flows)
            values = minimise(force + loss.gathered(load - 2 * forces) if loss.is_split else force)
            change = system.differences(values)
            change *= edge
            change -= elastic
            change *= RELAXATION
            tension += change
            flows = project_dual(tension, capacity, norm)
            if loss.is_split:
                load += RELAXATION * (node * loss.copies(values) - load + forces)
                forces = loss.node_multiplier(load, node)
        n_iter += steps
        jumps = (tension - flows) / edge
        labels = system.groups(~jumps.any(axis=0) & (capacity > 0))
        fused = group_means(values, labels).take(labels, axis=1)
        if loss.is_split:
            copies = (load - forces) / node
            fused = loss.zeroed(fused, labels, copies)
        point = Iterate(fused, labels, flows, forces)
        objective, gap = certify(loss, system, capacity, point, norm)
    return Solution(point, objective, gap, n_iter, gap <= max(tol * objective, enough))


def warn_if_unfinished(solutions: Iterable[Solution], what: str) -> None:
    """Warn once if any solve stopped at its iteration limit, giving the worst gap."""
    unfinished = [solution for solution in solutions if not solution.converged]
    if unfinished:
        worst = max(unfinished, key=lambda solution: solution.gap / solution.objective)
        warnings.warn(
            f"{what} stopped at its limit of {worst.n_iter} iterations with a duality gap of "
            f"{worst.gap:.3g}: the objective may be {worst.gap / worst.objective:.2g} of itself "
            "above the optimum. Raise max_iter, or tol if that is close enough.",
            ConvergenceWarning,
            stacklevel=3,
        )
