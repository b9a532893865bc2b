"""Credible intervals."""

import numpy as np

from bscc_models.validation import check_number


def equal_tailed(draws: np.ndarray, prob: float) -> np.ndarray:
    """Return the central interval over the first axis, with its two ends on a new last axis."""
    tail = (1 - check_number("prob", prob, low=0, high=1, strict=True)) / 2
    return np.moveaxis(np.quantile(draws, [tail, 1 - tail], axis=0), 0, -1)
