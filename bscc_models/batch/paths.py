"""The clustering paper's way to tune: follow a path, and keep the step nearest the truth."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bscc_models.errors import InputError
from bscc_models.studies.datasets import Dataset
from bscc_models.studies.metrics import LOWER_IS_BETTER, Answer, score

_TOLERANCE = 0.1  # the default of cluster_path, by which rows count as fused
_EXACTLY_ZERO = 1e-9


def follow_path(model: Any, options: Mapping[str, Any]) -> Any:
    """Return the path of a fitted clustering, Bayesian or convex."""
    if hasattr(model, "cluster_path"):
        return model.cluster_path(**options)
    return model.path(options.get("values"), fast=True)


def best_step(
    model: Any, path: Any, options: Mapping[str, Any], data: Dataset, metric: str
) -> dict[str, float]:
    """Return the scores and the ``path_value`` of the first step that is best by the metric.

    Draws are never exactly zero. So a Bayesian path drops a column when its centres have shrunk
    to the same share of their spread at which it fuses rows.
    """
    if hasattr(model, "cluster_path"):
        values, centers, least = path.values, path.centers, options.get("tolerance", _TOLERANCE)
    else:
        values, centers, least = path.gammas, path.centers(), _EXACTLY_ZERO
    selected = centers.std(axis=1) > least * np.nanstd(model.data_, axis=0)
    steps = [
        score(Answer(labels, kept), data) | {"path_value": float(value)}
        for labels, kept, value in zip(path.labels, selected, values, strict=True)
    ]
    if metric not in steps[0]:
        raise InputError(f"best_by = {metric!r} cannot be measured on these data and this path.")
    return (min if metric in LOWER_IS_BETTER else max)(steps, key=lambda step: step[metric])
