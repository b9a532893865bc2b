"""Cross-validation folds from a ``cv`` argument."""

import warnings
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bscc_models._arrays import group_means
from bscc_models.errors import InputError, warn
from bscc_models.validation import check_integer

Fold = tuple[np.ndarray, np.ndarray]


def make_folds(
    cv: Any,
    X: np.ndarray,
    y: np.ndarray,
    seed: int,
    stratify: bool = False,
    groups: np.ndarray | None = None,
) -> list[Fold]:
    """Return (train, test) row numbers from a count, a scikit-learn splitter or a list of pairs.

    With a count, whole ``groups`` or else rows are dealt at random, in an order that does not
    depend on the table's.
    """
    if not isinstance(cv, Integral):
        return _given_folds(cv, X, y, groups)
    order = np.lexsort((y, *X.T[::-1]))
    groups = np.arange(len(y)) if groups is None else np.unique(groups, return_inverse=True)[1]
    units = pd.unique(groups[order])
    count = min(check_integer("cv", cv, low=2), len(units))
    if count < 2:
        raise InputError("Cross-validation cannot split 1 sample. Give a number for alpha.")
    units = units[np.random.default_rng(seed).permutation(len(units))]
    if stratify:
        units = units[np.argsort(group_means(y[None], groups)[0][units], kind="stable")]
    dealt = (np.argsort(units) % count)[groups]
    return [(np.flatnonzero(dealt != k), np.flatnonzero(dealt == k)) for k in range(count)]


def _given_folds(cv: Any, X: Any, y: np.ndarray, groups: np.ndarray | None) -> list[Fold]:
    """Check the user's own folds, and warn if they divide a unit."""
    rows = np.arange(len(y))
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The groups parameter is ignored")  # said below
            extra = () if groups is None else (groups,)
            pairs = cv.split(X, y, *extra) if hasattr(cv, "get_n_splits") else cv
            folds = [(rows[train], rows[test]) for train, test in pairs]
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"cv must be a number of folds, a splitter or a list of (train, test) rows: {error}"
        ) from None
    if not folds or any(not (len(a) and len(b)) or np.isin(b, a).any() for a, b in folds):
        raise InputError("Each fold of cv needs training and test rows, with none in both.")
    if groups is not None and any(np.isin(groups[b], groups[a]).any() for a, b in folds):
        warn(
            "cv trains and tests on rows of the same unit, so its scores and its choice of penalty "
            "do not hold for new units. Give cv a number, or use GroupKFold."
        )
    return folds
