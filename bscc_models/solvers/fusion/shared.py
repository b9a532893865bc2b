"""A fused GLM with further coefficients that all rows share."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bscc_models.solvers.fusion.edges import EdgeSystem, Solve
from bscc_models.solvers.fusion.glm import RowLoss


@dataclass(kw_only=True)
class SharedLoss(RowLoss):
    """A `RowLoss` whose η gains γᵀz. The q numbers γ are the first field of q nodes more.

    Those nodes come last and have no edges, so ADMM and its duality gap treat them as any other.

    Parameters
    ----------
    columns : ndarray of shape (q, rows)
        The rows' z.
    """

    columns: np.ndarray

    def copies(self, values: np.ndarray) -> np.ndarray:
        copies = super().copies(values)
        copies[0] += values[0, -len(self.columns) :] @ self.columns  # the intercept carries γᵀz
        return copies

    def gathered(self, forces: np.ndarray) -> np.ndarray:
        sums = super().gathered(forces)
        sums[0, -len(self.columns) :] = self.columns @ forces[0]
        return sums

    def minimiser(self, system: EdgeSystem, edge: np.ndarray, node: np.ndarray | float) -> Solve:
        """Eliminate the intercepts, which leaves a small dense system for γ."""
        q, stiff = len(self.columns), self.columns * node
        solve = system.factor(edge, self.ridge + np.bincount(self.nodes, node, len(self.ridge)))
        coupling, anchor = super().gathered(stiff), self.ridge * self.centre
        response = solve(coupling)
        schur = stiff @ self.columns.T + np.diag(self.ridge[-q:]) - coupling @ response.T
        factor = linalg.lu_factor(schur)

        def minimise(force: np.ndarray) -> np.ndarray:
            values = solve(force := force + anchor).copy()
            shared = linalg.lu_solve(factor, force[0, -q:] - coupling @ values[0])
            values[0] -= shared @ response
            values[0, -q:] = shared
            return values

        return minimise
