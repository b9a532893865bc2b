"""Any columns, tabulated against the clusters."""

from collections.abc import Collection

import numpy as np
import pandas as pd

_MOST_LEVELS = 30


def profile(frame: pd.DataFrame, labels: np.ndarray, whole: Collection[str] = ()) -> pd.DataFrame:
    """Return each cluster's ``n_rows``, mean of each number or date, and share of each level.

    Missing cells are left out, and so is text with a level for most rows, or over 30 of them,
    unless ``whole`` names it.
    """
    parts = [pd.Series(np.bincount(labels), name="n_rows")]
    for name, column in frame.reset_index(drop=True).items():
        if column.dtype.kind in "iufbMm":
            parts.append(column.groupby(labels).mean())
        elif name in whole or column.nunique() <= min(_MOST_LEVELS, max(len(column) / 2, 2)):
            shares = pd.crosstab(labels, column, normalize="index")
            parts.append(shares.set_axis([f"{name}={level}" for level in shares], axis=1))
    return pd.concat(parts, axis=1).rename_axis("cluster")
