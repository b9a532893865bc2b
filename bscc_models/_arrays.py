"""Small operations on arrays that several layers need."""

import numpy as np


def evenly_spaced(n: int, count: int) -> np.ndarray:
    """Return ``count`` indices from 0 to n - 1, which repeat if there are more of them than n."""
    return np.linspace(0, n - 1, count).astype(int)


def thinned(rows: np.ndarray, most: int) -> np.ndarray:
    """Return all the rows, or ``most`` evenly spaced ones."""
    return rows[evenly_spaced(len(rows), min(len(rows), most))]


def group_means(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Average (fields, n) values over consecutive labels, giving (fields, groups)."""
    return np.array([np.bincount(labels, field) for field in values]) / np.bincount(labels)
