"""The norms 1, 2 and ∞ of an array's columns, and projections on their dual balls."""

import numpy as np


def column_norms(values: np.ndarray, norm: float = 2) -> np.ndarray:
    """Return the norm of each column of a (fields, count) array."""
    if len(values) == 1:
        return np.abs(values[0])
    if norm == 2:
        return np.sqrt(np.einsum("ij,ij->j", values, values))
    return np.abs(values).sum(axis=0) if norm == 1 else np.abs(values).max(axis=0)


def project_dual(values: np.ndarray, radius: np.ndarray, norm: float = 2) -> np.ndarray:
    """Project each column on the ball of the norm dual to ``norm``.

    A column already inside its ball comes back bit for bit, which is how fusions are read off.
    """
    if norm == 1 or len(values) == 1:
        return np.minimum(np.maximum(values, -radius), radius)
    if norm == 2:
        length = np.maximum(column_norms(values), radius)
        return values * (radius / np.maximum(length, np.finfo(float).tiny))
    size = np.abs(values)
    excess = np.cumsum(np.sort(size, axis=0)[::-1], axis=0) - radius
    threshold = (excess / np.arange(1, len(values) + 1)[:, None]).max(axis=0)
    return np.copysign(np.maximum(size - np.maximum(threshold, 0.0), 0.0), values)
