"""Between the user's table and the model's, which has indicators in place of categories."""

from typing import NamedTuple, Self

import numpy as np

from bscc_models.errors import InputError
from bscc_models.validation import check_memory, constant_columns


class Units(NamedTuple):
    """How the model sees each column.

    A column of numbers is ``(x - offset) / scale``. One of categories is a centred indicator for
    each level, or just one for two levels. Rows of different levels are then 2 apart, as they are
    in a standardised column of two equally common values.

    Attributes
    ----------
    varying, offset, n_levels : (p,)
        ``n_levels`` is 0 for numbers.
    scale : (varying.sum(),)
    shares : (n_indicators,)
    noise : float
        σ is reported times this.
    """

    varying: np.ndarray
    offset: np.ndarray
    scale: np.ndarray
    n_levels: np.ndarray
    shares: np.ndarray
    noise: float

    @classmethod
    def of(cls, values: np.ndarray, n_levels: np.ndarray, standardize: bool) -> Self:
        """Set constant columns aside, and find the offsets and scales of the others."""
        varying = ~constant_columns(values)
        if not varying.any():
            raise InputError("Every column is constant, so there is nothing to cluster.")
        remedy = "Leave out the columns with most levels, or merge their rare levels."
        check_memory(250.0 * len(values) * n_levels.sum(), "Encoding the categories", remedy)
        offset = np.nanmean(np.where(np.isnan(values).all(axis=0), 0, values), axis=0)
        numbers, noise = n_levels[varying] == 0, 1.0
        scale = np.where(numbers, np.nanstd(values[:, varying], axis=0), 1.0)
        if numbers.any() and not standardize:
            scale[numbers] = noise = float(np.sqrt(np.mean(scale[numbers] ** 2)))
        units = cls(varying, offset, scale, n_levels, np.empty(0), noise)
        return units._replace(shares=np.nanmean(units._marks(values), axis=0))

    @property
    def source(self) -> np.ndarray:
        """The user's column behind each of the model's."""
        widths = np.where(self.n_levels > 2, self.n_levels, 1) * self.varying
        return np.arange(len(widths)).repeat(widths)

    @property
    def indicators(self) -> np.ndarray:
        """Which of the model's columns are indicators."""
        return self.n_levels[self.source] > 0

    @property
    def steps(self) -> np.ndarray:
        """One unit of each of the model's columns, on the user's scale."""
        sizes, scales = self.n_levels[self.source], self.scale[self.varying.cumsum() - 1]
        return np.select([sizes == 0, sizes == 2], [scales[self.source], 0.5], np.sqrt(0.5))

    def expanded(self, values: np.ndarray) -> np.ndarray:
        """Return the varying columns, with indicators of 0 and 1 for the categories."""
        wide = values[:, self.source]
        wide[:, self.indicators] = self._marks(values)
        return wide

    def scaled(self, values: np.ndarray) -> np.ndarray:
        return (self.expanded(values) - self._means()) / self.steps

    def unscaled(self, scaled: np.ndarray) -> np.ndarray:
        """Return to the user's columns. Indicators become the code of their highest level."""
        wide, source = scaled * self.steps + self._means(), self.source
        values = np.tile(self.offset, (*scaled.shape[:-1], 1))
        values[..., source] = wide
        for column in np.unique(source[self.indicators]):
            block = wide[..., source == column]
            values[..., column] = block.argmax(-1) if block.shape[-1] > 1 else block[..., 0] > 0.5
        return values

    def by_column(self, values: np.ndarray) -> np.ndarray:
        """Average one value for each of the model's columns over the user's; 0 for a constant."""
        widths = np.bincount(self.source, minlength=len(self.varying))
        return np.bincount(self.source, values, len(widths)) / np.maximum(widths, 1)

    def _means(self) -> np.ndarray:
        means = self.offset[self.source]
        means[self.indicators] = self.shares
        return means

    def _marks(self, values: np.ndarray) -> np.ndarray:
        source = self.source[self.indicators]
        level = np.arange(len(source)) - np.searchsorted(source, source)
        codes = values[:, source]
        return np.where(np.isnan(codes), np.nan, codes == level + (self.n_levels[source] == 2))
