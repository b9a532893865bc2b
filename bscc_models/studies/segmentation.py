"""Deng's simulated purchases, D1 to D3: logistic segments in a plane.

The slides give the coefficients and sizes but only pictures of the geometry, so the borders
here are ours.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from bscc_models.errors import InputError
from bscc_models.validation import check_integer, check_memory

SEGMENT_COEFFICIENTS = np.array([[-1.0, 2.5], [1.5, -3.5], [0.5, 1.5], [-0.5, -1.5]])
SIZES = {"D1": 500, "D2": 500, "D3": 900}


class Purchases(NamedTuple):
    """One simulated table and the truth behind it.

    Attributes
    ----------
    X : DataFrame of shape (n, 3)
        ``x1`` and ``x2`` place a row; ``x3`` is its covariate.
    y : ndarray of shape (n,)
        1 for a purchase, else 0.
    labels : ndarray of shape (n,)
        The true segment, from 0.
    coef : ndarray of shape (n, 2)
        Each row's true intercept and slope.
    """

    X: pd.DataFrame
    y: np.ndarray
    labels: np.ndarray
    coef: np.ndarray

    def split(self, train_share: float = 0.8) -> tuple["Purchases", "Purchases"]:
        """Return training and test rows. Rows are drawn independently, so a cut is random."""
        cut = round(train_share * len(self.y))
        train, test = (
            Purchases(self.X.iloc[rows], self.y[rows], self.labels[rows], self.coef[rows])
            for rows in (slice(cut), slice(cut, None))
        )
        return train, test


def simulate_purchases(
    scenario: str = "D3", n_rows: int | None = None, seed: int | None = None
) -> Purchases:
    """Draw one replicate of a scenario.

    Parameters
    ----------
    scenario : {"D1", "D2", "D3"}
        Two separate blobs; a square split by one sine curve; a square split by two.
    n_rows : int, optional
        By default the slides' size: 500, 500 and 900.
    seed : int, optional
    """
    if scenario not in SIZES:
        raise InputError(f"scenario must be one of {', '.join(SIZES)}, not {scenario!r}.")
    n = SIZES[scenario] if n_rows is None else check_integer("n_rows", n_rows)
    check_memory(120 * n, "This simulated table", "Lower n_rows.")
    rng = np.random.default_rng(seed)
    if scenario == "D1":
        labels = rng.integers(2, size=n)
        x1, x2 = rng.normal(4.0 * labels - 2.0, 0.5), rng.normal(0.0, 0.5, n)
    else:
        x1, x2 = rng.uniform(-1.0, 1.0, (2, n))
        if scenario == "D2":
            labels = (x2 <= 0.5 * np.sin(np.pi * x1)).astype(int)
        else:
            above, right = x2 > 0.3 * np.sin(np.pi * x1), x1 > 0.3 * np.sin(np.pi * x2)
            labels = np.where(above, right, 3 - right)
    x3 = rng.normal(size=n)
    coef = SEGMENT_COEFFICIENTS[labels]
    y = rng.binomial(1, expit(coef[:, 0] + coef[:, 1] * x3))
    return Purchases(pd.DataFrame({"x1": x1, "x2": x2, "x3": x3}), y, labels, coef)
