"""The space in which rows are compared: long tails drawn in, and counts made proportions."""

from typing import NamedTuple, Self

import numpy as np
from scipy import stats

from bscc_models.clustering.consensus.bags import principal_axes

_STRAIGHT = 1e6  # a knee so far out that the column stays as it is
_SHAPE_COLUMNS = 3  # up to here the rows may form a picture, which only wild values may bend
_COUNT_COLUMNS = 30


class Space(NamedTuple):
    """Each of the model's columns becomes ``stretch × knee × asinh((x - origin) / knee)``.

    That is straight within a knee of the origin and logarithmic beyond, and it needs no zero, so a
    table gives the same answer whether or not it was standardised beforehand.

    Attributes
    ----------
    proportions : bool
        Whether rows are then brought to one length, as a long and a short text should be.
    levelling : (2, p), optional
        An axis that is then drawn in, and the same times the share of it that is taken out.
    """

    origin: np.ndarray
    knee: np.ndarray
    stretch: np.ndarray
    proportions: bool
    levelling: np.ndarray | None = None

    @classmethod
    def straight(cls, p: int) -> Self:
        return cls(np.zeros(p), np.full(p, _STRAIGHT), np.ones(p), False)

    @classmethod
    def of(cls, X: np.ndarray, indicators: np.ndarray, rows: np.ndarray) -> Self:
        """Fit these rows of X, which may have NaN. Spreads that were equal become so again."""
        p, spreads, medians = X.shape[1], np.nanstd(X, axis=0), np.nanmedian(X, axis=0)
        X = np.where(np.isnan(X), medians, X)[rows]
        low, high = X.min(axis=0), X.max(axis=0)
        two_valued = (np.equal(X, low) | np.equal(X, high)).all(axis=0)
        counts = bool(p >= _COUNT_COLUMNS and two_valued.mean() < 0.5 < np.mean(np.equal(X, low)))
        counts = counts and not indicators.any()
        if counts:
            bent, origin = ~two_valued, low
            knee = np.ma.median(np.ma.masked_equal(X - low, 0), axis=0).filled(_STRAIGHT)
        else:
            bent, origin = _long_tailed(X) & ~two_valued, np.median(X, axis=0)
            bulk = np.clip(X, *np.quantile(X, [0.025, 0.975], axis=0, method="nearest"))
            knee = 1.25 * np.abs(bulk - origin).mean(axis=0)
            knee = np.where(knee > 0, knee, spreads)
        space = cls(origin, np.where(bent, knee, _STRAIGHT), np.ones(p), False)
        numbers = spreads[~indicators]
        if len(numbers) and numbers.max() < 1.2 * numbers.min():
            spread = np.where(two_valued & (not counts), (high - low) / 2, space.of_rows(X).std(0))
            changed = (bent | two_valued | ~rows.all()) & ~indicators & (spread > 0)
            space = space._replace(stretch=np.divide(spreads, spread, np.ones(p), where=changed))
        return space._replace(proportions=counts)

    def of_rows(self, X: np.ndarray) -> np.ndarray:
        """Return the rows' places in this space."""
        places = self.stretch * self.knee * np.arcsinh((X - self.origin) / self.knee)
        if self.proportions:
            places /= np.maximum(np.sqrt(np.nanmean(places**2, axis=1, keepdims=True)), 1e-12)
        if self.levelling is None:
            return places
        axis, removed = self.levelling
        along = np.nan_to_num(places) @ axis / np.maximum(~np.isnan(places) @ axis**2, 1e-12)
        return places - along[:, None] * removed

    def levelled(self, points: np.ndarray) -> Self:
        """Give the leading axis of these points no more spread than a typical column has left."""
        points = points - points.mean(axis=0)
        axis = principal_axes(points, 1)[:, 0]
        rest = np.median((points - np.outer(points @ axis, axis)).std(axis=0))
        return self._replace(levelling=np.outer([1, 1 - rest / (points @ axis).std()], axis))


def rounding(X: np.ndarray) -> np.ndarray:
    """Return the step between the values of each column that ties often, and 0 for the others.

    Spreading values over their step undoes the rounding, so that a rating from 1 to 5 is not five
    clusters. A rare value is no rounding of the common one, so no step exceeds three standard
    deviations.
    """
    steps, fewest = np.zeros(X.shape[1]), len(X)
    for j, column in enumerate(X.T):
        known = column[~np.isnan(column)]
        fewest = min(fewest, len(distinct := np.unique(known)))
        if 1 < len(distinct) <= len(known) / 2:
            steps[j] = np.median(np.diff(distinct))
    if X.shape[1] > 1 and steps.all() and fewest == len(np.unique(X, axis=0)):
        return 0 * steps  # any one column tells the rows apart: these are copies, and no grid
    return np.minimum(steps, 3 * np.nanstd(X, axis=0))


def _long_tailed(X: np.ndarray) -> np.ndarray:
    scores = (X - X.mean(axis=0)) / np.maximum(X.std(axis=0), 1e-300)
    skew, kurtosis = stats.moment(scores, [3, 4], center=0)
    if X.shape[1] <= _SHAPE_COLUMNS:
        return kurtosis > 30
    return (np.abs(skew) > 1) | (kurtosis > 6)
