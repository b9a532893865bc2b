"""The response, its weights and its exposure: checked, and in the order of the table's rows."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import column_or_1d

from bscc_models._wording import counted, listing
from bscc_models.errors import InputError
from bscc_models.inputs.frames import to_pandas
from bscc_models.inputs.ids import aligned
from bscc_models.segments.observations import Outcomes
from bscc_models.validation import check_vector


def amounts(X: Any, y: Any, family: str, sample_weight: Any, exposure: Any) -> Outcomes:
    """Check a regressor's response. Rates weighted by their exposures become counts."""
    values = check_vector(aligned(y, X)).values
    weights = row_amounts(sample_weight, X, "sample_weight", len(values))
    if exposure is not None and family != "poisson":
        raise InputError("exposure is for counts. Use family='poisson', or give sample_weight.")
    if family != "poisson":
        return Outcomes(values, weights)
    exposure = row_amounts(exposure, X, "exposure", len(values))
    if exposure is None and weights is not None and (values % 1).any():
        counts = values * weights
        if np.allclose(counts, counts.round(), rtol=1e-5, atol=1e-3):
            values, weights, exposure = counts.round(), None, weights
    if (wrong := (values < 0) | (values % 1 != 0)).any():
        raise InputError(
            f"A Poisson response is a count, but y is {values[wrong][0]:g} at row "
            f"{wrong.argmax()}. Correct it, give counts with exposure, or use family='gaussian'."
        )
    if exposure is None or exposure.all():
        return Outcomes(values, weights, exposure)
    if (wrong := (exposure == 0) & (values > 0)).any():
        raise InputError(
            f"Row {wrong.argmax()} has {counted(int(values[wrong][0]), 'event')} but no exposure. "
            "Correct or remove it."
        )
    weights = (exposure > 0) * (1.0 if weights is None else weights)
    return Outcomes(values, weights, np.where(exposure > 0, exposure, 1.0))


def two_classes(X: Any, y: Any, sample_weight: Any) -> tuple[np.ndarray, Outcomes]:
    """Return the sorted classes, and y as 0 and 1."""
    if y is None or np.asarray(y).dtype.kind in "fc":
        check_vector(y)
    try:
        labels = column_or_1d(to_pandas(aligned(y, X)), warn=True)
    except ValueError as error:
        raise InputError(str(error)) from None
    if (missing := pd.isna(labels)).any():
        raise InputError(f"y is missing at row {missing.argmax()}. Fill it in or remove the row.")
    codes, classes = pd.factorize(labels, sort=True)
    if len(classes) != 2:
        continuous = labels.dtype.kind == "f" and (labels % 1).any()
        found = f"has {counted(len(classes), 'class', 'classes')}"
        found = "is continuous" if continuous else found
        raise InputError(
            f"Only binary classification is supported, and y {found} "
            f"({listing(classes)}). Give two classes, or use NetworkLassoRegressor for an amount."
        )
    weights = row_amounts(sample_weight, X, "sample_weight", len(codes))
    if weights is not None and np.ptp(codes[weights > 0]) == 0:
        raise InputError("sample_weight leaves only 1 class. Give both classes some weight.")
    return np.asarray(classes), Outcomes(codes.astype(float), weights)


def row_amounts(given: Any, X: Any, name: str, n: int) -> np.ndarray | None:
    """Check weights or exposures: None, one number, or one for each of the n rows of X."""
    if given is None:
        return None
    given = np.full(n, given) if np.isscalar(given) else aligned(given, X, name)
    values = check_vector(given, name=name, length=n).values
    if (values < 0).any():
        raise InputError(f"{name} is negative at row {values.argmin()}. Correct or remove it.")
    if not values.any():
        raise InputError(f"Every value of {name} is zero. Give some rows a weight above zero.")
    return values
