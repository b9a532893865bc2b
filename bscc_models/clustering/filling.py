"""Missing cells, filled for the steps that need a place for every row."""

import numpy as np
from sklearn.impute import KNNImputer

_ROWS = 4000  # that may give their cells


def some_rows(n: int, most: int) -> np.ndarray:
    """Return all row numbers, or a fixed random sample of them."""
    return np.arange(n) if n <= most else np.random.default_rng(0).choice(n, most, replace=False)


def filled(X: np.ndarray) -> np.ndarray:
    """Fill missing cells from the nearest rows that have them, to place each row in the graph."""
    if not np.isnan(X).any():
        return X
    return KNNImputer(keep_empty_features=True).fit(X[some_rows(len(X), _ROWS)]).transform(X)
