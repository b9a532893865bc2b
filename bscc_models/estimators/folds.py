"""Cross-validation folds from a ``cv`` argument."""

from numbers import Integral
from typing import Any

import numpy as np

from bscc_models.errors import InputError
from bscc_models.validation import check_integer

Fold = tuple[np.ndarray, np.ndarray]


def make_folds(
    cv: Any, X: np.ndarray, y: np.ndarray, seed: int, stratify: bool = False
) -> list[Fold]:
    """Return (train, test) row numbers from a count, a scikit-learn splitter or a list of pairs.

    With a count, rows are dealt at random, in an order that does not depend on the table's.
    """
    n = len(y)
    if not isinstance(cv, Integral):
        try:
            pairs = cv.split(X, y) if hasattr(cv, "get_n_splits") else cv
            folds = [(np.arange(n)[train], np.arange(n)[test]) for train, test in pairs]
        except (TypeError, ValueError, IndexError) as error:
            raise InputError(
                f"cv must be a number of folds, a splitter or a list of (train, test) rows: {error}"
            ) from None
        if not folds or any(not (len(a) and len(b)) or np.isin(b, a).any() for a, b in folds):
            raise InputError("Each fold of cv needs training and test rows, with none in both.")
        return folds
    count = min(check_integer("cv", cv, low=2), n)
    if n < 2:
        raise InputError("Cross-validation cannot split 1 sample. Give a number for alpha.")
    order = np.lexsort((y, *X.T[::-1]))[np.random.default_rng(seed).permutation(n)]
    if stratify:
        order = order[np.argsort(y[order], kind="stable")]
    dealt = np.empty(n, dtype=np.int64)
    dealt[order] = np.arange(n) % count
    return [(np.flatnonzero(dealt != k), np.flatnonzero(dealt == k)) for k in range(count)]
