"""Whether data lack the small values that their model expects."""

import numpy as np

from bscc_models._wording import counted
from bscc_models.posterior.verdict import Check

SMALL_VALUES = "small values expected but absent"
_SURPRISING = 6.0  # if so many are expected, chance gives none one time in four hundred


def absent_below(y: np.ndarray, replicates: np.ndarray, are_counts: bool) -> list[float]:
    """Return how many of the values in y (n,) should be under its least, and that least value.

    ``replicates`` (draws, n) come from the fit. Zero counts are often shown where 1 to 4 are not,
    so among counts the gap between 0 and the next value is tried too.
    """
    gaps = [(np.sum(replicates < y.min()), y.min())]
    if are_counts and y.min() == 0 < y.max():
        least = y[y > 0].min()
        gaps.append((np.sum((replicates > 0) & (replicates < least)), least))
    total, least = max(gaps)
    return [float(total / len(replicates)), float(least)]


def small_values_check(absent: list[float], n_missing: int, are_counts: bool) -> Check:
    """Judge what `absent_below` found. Skewed measurements lack small values too, but no cells."""
    expected, least = absent
    is_explained = n_missing >= expected / 2
    cause = (
        f"the {counted(n_missing, 'missing value')}" if is_explained else "rows that were dropped"
    )
    advice = (
        f"The data lack their small values: the fit expects about {expected:.0f} just under "
        f"{least:.4g}, and there is none. If {cause} were withheld for being small, or lay below "
        "a limit of detection, the estimates are too high and the intervals wrong. Get those "
        "values, or add up areas or periods until none is withheld."
    )
    passed = expected < _SURPRISING or not (are_counts or is_explained)
    level = "poor" if are_counts and is_explained else "fair"
    return Check(SMALL_VALUES, expected, passed, advice, level)
