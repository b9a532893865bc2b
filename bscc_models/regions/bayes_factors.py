"""The two-sample Bayes factors that explain when T-LoHo splits a cluster (its paper's §3.2)."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp

from bscc_models.errors import InputError
from bscc_models.validation import check_choice, check_integer, check_number

_STEP = 0.1
_LOG_VARIANCES = np.arange(-40.0, 120.0, _STEP)


def two_sample_log_bayes_factor(
    t: ArrayLike, n1: int, n2: int, prior: str = "horseshoe", tau: float = 1.0
) -> np.ndarray:
    """Return log B₁₂, the evidence for one common mean against two, from the t statistic.

    Parameters
    ----------
    t : array
        Pooled two-sample t statistics of groups of ``n1`` and ``n2`` observations.
    prior : {"horseshoe", "normal"}
        The standardised difference δ of the means is N(0, vτ²). With independent horseshoe
        means, v has the density 2 / (π √(v + 1) (v + 2)); with ``"normal"``, v = 1.

    Examples
    --------
    >>> two_sample_log_bayes_factor([0.0, 6.0], 10, 10, prior="normal").round(2)
    array([ 0.9 , -6.81])
    """
    check_choice("prior", prior, ("horseshoe", "normal"))
    check_number("tau", tau, low=0, strict=True)
    freedom = check_integer("n1", n1) + check_integer("n2", n2) - 2
    if freedom < 1:
        raise InputError("A t statistic needs at least three observations in all.")
    if prior == "normal":
        variance, log_weight = np.ones(1), np.zeros(1)
    else:
        variance = np.exp(_LOG_VARIANCES)
        log_weight = np.log(2 * _STEP * variance / (np.pi * np.sqrt(variance + 1) * (variance + 2)))
    square = np.asarray(t, float)[..., None] ** 2 / freedom
    inflation = 1 + n1 * n2 / (n1 + n2) * tau**2 * variance
    power = (freedom + 1) / 2
    two_means = log_weight - np.log(inflation) / 2 - power * np.log1p(square / inflation)
    return -power * np.log1p(square[..., 0]) - logsumexp(two_means, axis=-1)
