"""Between the user's scale and the model's."""

from typing import NamedTuple, Self

import numpy as np

from bscc_models.errors import InputError
from bscc_models.validation import constant_columns


class Units(NamedTuple):
    """The model sees ``(X - offset)[:, varying] / scale``. σ is reported times ``noise``."""

    varying: np.ndarray
    offset: np.ndarray
    scale: np.ndarray
    noise: float

    @classmethod
    def of(cls, values: np.ndarray, standardize: bool) -> Self:
        """Set constant columns aside, and find the offsets and scales of the others."""
        varying = ~constant_columns(values)
        if not varying.any():
            raise InputError("Every column is constant, so there is nothing to cluster.")
        offset = np.nanmean(np.where(np.isnan(values).all(axis=0), 0, values), axis=0)
        spreads = np.nanstd(values[:, varying], axis=0)
        if standardize:
            return cls(varying, offset, spreads, 1.0)
        common = float(np.sqrt(np.mean(spreads**2)))
        return cls(varying, offset, np.full_like(spreads, common), common)

    def scaled(self, values: np.ndarray) -> np.ndarray:
        return (values - self.offset)[:, self.varying] / self.scale

    def unscaled(self, scaled: np.ndarray) -> np.ndarray:
        return self.widened(scaled * self.scale) + self.offset

    def widened(self, values: np.ndarray) -> np.ndarray:
        """Put zeros in the places of the constant columns."""
        wide = np.zeros((*values.shape[:-1], len(self.varying)), values.dtype)
        wide[..., self.varying] = values
        return wide
