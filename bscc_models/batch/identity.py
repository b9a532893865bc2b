"""Digests and seeds that depend on what a fit is, and not on when or where it runs."""

import hashlib
import json
from typing import Any

import numpy as np
import pandas as pd

from bscc_models.graphs.graph import Graph


def digest(*parts: Any) -> str:
    """Return 16 hexadecimal digits. Arrays, tables and graphs count by their content."""
    text = json.dumps(parts, sort_keys=True, default=_content)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def seed_of(*parts: Any) -> int:
    """Return a seed below 2³¹."""
    return int(digest(*parts), 16) % 2**31


def _content(value: Any) -> Any:
    if isinstance(value, Graph):
        return [value.n_nodes, value.edges, value.weights]
    if isinstance(value, pd.DataFrame):
        return [list(map(str, value.columns)), value.to_numpy()]
    if isinstance(value, np.ndarray | np.generic | pd.Series):
        array = np.asarray(value)
        if array.ndim == 0 or array.dtype.kind not in "biuf":
            return array.tolist()
        return [array.shape, hashlib.sha256(array.astype("<f8").tobytes()).hexdigest()]
    return repr(value)
