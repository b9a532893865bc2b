"""Shimamura and Kawano's two interlocking half-moons, among columns of noise.

The paper shows the moons only as a picture, so their radius, offset and thickness are ours.
"""

from typing import NamedTuple

import numpy as np

from bscc_models.validation import check_integer, check_memory, check_number


class HalfMoons(NamedTuple):
    """One simulated table and the truth behind it.

    Attributes
    ----------
    X : ndarray of shape (n, p)
    labels : ndarray of shape (n,)
    relevant : ndarray of bool, of shape (p,)
        True for the first two columns.
    """

    X: np.ndarray
    labels: np.ndarray
    relevant: np.ndarray


def simulate_half_moons(
    n_rows: int = 50,
    n_features: int = 2,
    thickness: float = 0.1,
    noise: float = 0.5,
    seed: int | None = None,
) -> HalfMoons:
    """Draw half the rows from each of two half-circles of radius 2, centred at (∓1, 0).

    Parameters
    ----------
    thickness, noise : float
        The standard deviation around the moons, and that of the other ``n_features - 2`` columns.
    """
    check_integer("n_rows", n_rows, low=2)
    check_integer("n_features", n_features, low=2)
    check_number("thickness", thickness, low=0)
    check_number("noise", noise, low=0)
    check_memory(
        16 * int(n_rows) * (int(n_features) + 4),
        "This simulated table",
        "Lower n_rows or n_features.",
    )
    rng = np.random.default_rng(seed)
    labels = (np.arange(n_rows) >= n_rows / 2).astype(int)
    angle, side = rng.uniform(0, np.pi, n_rows), 2 * labels - 1
    moons = np.column_stack([2 * np.cos(angle) + side, -2 * side * np.sin(angle)])
    X = np.hstack([rng.normal(moons, thickness), rng.normal(0, noise, (n_rows, n_features - 2))])
    return HalfMoons(X, labels, np.arange(n_features) < 2)
