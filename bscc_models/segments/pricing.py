"""The price that maximises each row's expected profit, from a fitted purchase model."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.utils.validation import check_is_fitted

from bscc_models._wording import counted
from bscc_models.errors import InputError, InputWarning
from bscc_models.estimators.encoding import as_frame, column_names
from bscc_models.estimators.novelty import trying_rows
from bscc_models.inputs.ids import aligned
from bscc_models.posterior.intervals import equal_tailed
from bscc_models.segments.base import NetworkLasso
from bscc_models.validation import check_vector

Demand = Callable[
    [np.ndarray], np.ndarray
]  # a price for each row ↦ its purchase probability, (rows, draws)

GRID = 65
GOLDEN_STEPS = 45
ROWS_AT_ONCE = 2000


def optimal_prices(
    model: Any, X: Any, price: Any, cost: Any, bounds: Any, prob: float = 0.9
) -> pd.DataFrame:
    """Maximise (price − cost) × purchase probability for each row, within bounds.

    Parameters
    ----------
    model : fitted classifier
        Any with ``predict_proba``, whose second class is a purchase. With posterior draws, the
        profit is averaged over them.
    X : table
        The rows to price. Only the price column is varied.
    price : name or position
    cost : float, array of shape (rows,) or column name
    bounds : (low, high)
        Each as for ``cost``. Keep them within the prices that the model has seen.
    prob : float
        The mass of the interval.

    Returns
    -------
    DataFrame
        ``price``, ``probability``, ``expected_profit``, and two flags, each of which also warns:
        ``on_bound``, and ``wrong_sign`` where the probability does not fall as the price rises.
        With draws, ``profit_lower`` and ``profit_upper`` bound the expected profit at that price.
    """
    if hasattr(model, "fit"):
        check_is_fitted(model)
    if not hasattr(model, "predict_proba") or len(getattr(model, "classes_", "ny")) != 2:
        raise InputError("Pricing needs a fitted classifier of purchases, with two classes.")
    is_network = isinstance(model, NetworkLasso)
    frame, named = (model._new_frame(X), True) if is_network else as_frame(X)
    if np.ndim(price) or not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
        raise InputError("price must be one column, and bounds a pair (low, high).")
    column = column_names(price, frame, "price")[0]
    given = {"cost": cost, "the lower bound": bounds[0], "the upper bound": bounds[1]}
    costs, low, high = (_per_row(value, frame, name) for name, value in given.items())
    if (crossed := low > high).any():
        raise InputError(
            f"The lower bound is above the upper at row {crossed.argmax()}. Swap them."
        )
    parts = []
    with trying_rows():
        for rows, demand in _demands(model, frame, named, column):
            best = _maximise(demand, costs[rows], low[rows], high[rows])
            at_low, at_high, chances = (demand(each) for each in (low[rows], high[rows], best))
            rises = (at_high.mean(axis=1) >= at_low.mean(axis=1)) & (high > low)[rows]
            limits = equal_tailed((best - costs[rows]) * chances.T, prob)
            parts.append((best, chances.mean(axis=1), rises & chances.any(axis=1), limits))
    prices, chances, wrong_sign, limits = map(np.concatenate, zip(*parts, strict=True))
    if is_network:  # to warn if the chosen prices make rows unlike the fitted ones
        model._locate(frame.assign(**{column: prices}))
    on_bound = ((prices == low) | (prices == high)) & (high > low)
    if wrong_sign.any():
        message = (
            f"For {counted(int(wrong_sign.sum()), 'row')} the fitted slope has the wrong sign: the "
            "purchase probability does not fall as the price rises. Past prices may have followed "
            "demand; do not act on these rows (see wrong_sign)."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    if on_bound.any():
        message = (
            f"For {counted(int(on_bound.sum()), 'row')} the best price sits on a bound, so the "
            "bound and not the model decides it (see on_bound)."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    columns = {
        "price": prices,
        "probability": chances,
        "expected_profit": (prices - costs) * chances,
    }
    if is_network and hasattr(model, "idata_"):
        columns["profit_lower"], columns["profit_upper"] = limits.T
    return pd.DataFrame({**columns, "on_bound": on_bound, "wrong_sign": wrong_sign}, frame.index)


def _per_row(value: Any, frame: pd.DataFrame, name: str) -> np.ndarray:
    if isinstance(value, str):
        value = frame[column_names(value, frame, name)[0]]
    values = np.full(len(frame), value) if np.ndim(value) == 0 else aligned(value, frame, name)
    return check_vector(values, name=name, length=len(frame)).values


def _demands(
    model: Any, frame: pd.DataFrame, named: bool, column: str
) -> Iterator[tuple[slice, Demand]]:
    """Yield blocks of rows with their demand curves."""
    if isinstance(model, NetworkLasso):
        if column not in [*model._terms.names, *model._placing.names]:
            raise InputError(
                f"The model does not use {column!r} as a number. Fit it as a covariate."
            )
        if column not in model._placing.columns:  # then a row's coefficients stay as they are
            term = 1 + model._terms.names.index(column)
            draws = model._coef_draws() if hasattr(model, "idata_") else model._node_coef[None]
            located = model._locate(frame.assign(**{column: 0.0}))
            for rows, coef in located.blocks(draws):
                base = np.einsum("rt,rtd->rd", located.design[rows], coef)
                yield rows, _logistic(base, coef[:, term])
            return
        if hasattr(model, "idata_"):
            yield from _moving_rows(model, frame, column)
            return
    elif named and hasattr(model, "feature_names_in_"):
        if column not in model.feature_names_in_:
            raise InputError(f"The model does not use {column!r}. Fit it with that column.")
        frame = frame[list(model.feature_names_in_)]

    def demand(prices: np.ndarray) -> np.ndarray:
        rows = frame.assign(**{column: prices})
        return np.asarray(model.predict_proba(rows if named else rows.to_numpy()))[:, 1:]

    yield slice(None), demand


def _moving_rows(
    model: NetworkLasso, frame: pd.DataFrame, column: str
) -> Iterator[tuple[slice, Demand]]:
    """A price among the graph features moves a row, so each price needs its own draws."""

    def demand(part: pd.DataFrame, prices: np.ndarray) -> np.ndarray:
        blocks = model._mean_draws(part.assign(**{column: prices}))
        return np.hstack([means for _, means in blocks]).T

    for start in range(0, len(frame), ROWS_AT_ONCE):
        rows = slice(start, start + ROWS_AT_ONCE)
        yield rows, partial(demand, frame.iloc[rows])


def _logistic(base: np.ndarray, slope: np.ndarray) -> Demand:
    return lambda prices: expit(base + slope * prices[:, None])


def _maximise(demand: Demand, cost: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Scan a grid, since a mixture of curves may have several peaks, then refine the best."""

    def profit(prices: np.ndarray) -> np.ndarray:
        return (prices - cost) * demand(prices).mean(axis=1)

    rows = np.arange(len(cost))
    grid = np.linspace(np.where((low < cost) & (cost < high), cost, low), high, GRID)
    profits = np.array([profit(prices) for prices in grid])
    peak = profits.argmax(axis=0)
    left, right = grid[np.maximum(peak - 1, 0), rows], grid[np.minimum(peak + 1, GRID - 1), rows]
    for _ in range(GOLDEN_STEPS):
        inset = (right - left) * (3 - np.sqrt(5)) / 2
        rising = profit(left + inset) < profit(right - inset)
        left, right = np.where(rising, left + inset, left), np.where(rising, right, right - inset)
    refined, highest = (left + right) / 2, profits[peak, rows]
    return np.where(profit(refined) > highest + 1e-13 * np.abs(highest), refined, grid[peak, rows])
