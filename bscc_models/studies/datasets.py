"""One form for every study's data, and the simulators that a config can name."""

from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple

import numpy as np

from bscc_models.graphs.graph import Graph
from bscc_models.studies import moons, segmentation, signals


class Dataset(NamedTuple):
    """What a fit is given, and as much of the truth as is known. Any field may be None.

    Attributes
    ----------
    X, y, X_test, y_test
        A signal on a graph has a ``y`` and no ``X``.
    labels, test_labels : ndarray
        The true groups of whatever the model groups: rows, columns or nodes.
    coef : ndarray
        The true coefficients or signal.
    relevant : ndarray of bool, of shape (p,)
        The columns that define the groups.
    """

    X: Any = None
    y: Any = None
    X_test: Any = None
    y_test: Any = None
    graph: Graph | None = None
    labels: np.ndarray | None = None
    test_labels: np.ndarray | None = None
    coef: np.ndarray | None = None
    relevant: np.ndarray | None = None


def _as_dataset(simulate: Callable[..., Any]) -> Callable[..., Dataset]:
    @wraps(simulate)
    def simulate_dataset(**arguments: Any) -> Dataset:
        drawn = simulate(**arguments)
        if isinstance(drawn, segmentation.Purchases):
            train, test = drawn.split()
            held_out = {"X_test": test.X, "y_test": test.y, "test_labels": test.labels}
            return Dataset(**train._asdict(), **held_out)
        parts = {"coef" if name == "signal" else name: a for name, a in drawn._asdict().items()}
        return Dataset(**{name: parts[name] for name in Dataset._fields if name in parts})

    return simulate_dataset


SIMULATORS = {
    "half_moons": _as_dataset(moons.simulate_half_moons),
    "image_regression": _as_dataset(signals.simulate_image_regression),
    "regions": _as_dataset(signals.simulate_regions),
    "planted_route": _as_dataset(signals.plant_route),
    "purchases": _as_dataset(segmentation.simulate_purchases),
}
