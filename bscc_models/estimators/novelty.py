"""How unlike every fitted row a new row is."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from sklearn.metrics import pairwise_distances_chunked
from sklearn.metrics.pairwise import euclidean_distances, nan_euclidean_distances

from bscc_models._arrays import thinned
from bscc_models._wording import counted, listing
from bscc_models.errors import InputWarning, warn
from bscc_models.validation import constant_columns

_SAMPLE = 200  # fitted rows, among which most new ones already find a neighbour


def novelty(fitted: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Return 1 - 2^-(d / limit)² for each new row, d being its distance to the nearest fitted one.

    Columns are in standard deviations, or sixths of their range if that is more. The limit is
    twice the fitted rows' distance from their centre, or from their neighbours if that is more.
    So a usual row scores under about 0.2, and one at the limit ½. Either table may have NaN.
    """
    return _scores(fitted, new, exact=True)


def warn_of_novel_rows(fitted: np.ndarray, new: np.ndarray, ids: Any = None) -> None:
    """Warn of the new rows that lie beyond `novelty`'s limit."""
    if len(strange := np.flatnonzero(_scores(fitted, new, exact=False) > 0.5)):
        names = strange if ids is None else np.asarray(ids)[strange]
        warn(
            f"{counted(len(strange), 'row')} ({listing(names.tolist())}) "
            f"{'is' if len(strange) == 1 else 'are'} unlike any that the model was fitted to, so "
            "its answer there is a guess, however sure it looks. Check the units and the columns."
        )


@contextmanager
def trying_rows() -> Iterator[None]:
    """Silence `warn_of_novel_rows` for rows that a search makes up."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* unlike any that the model", InputWarning)
        yield


def _scores(fitted: np.ndarray, new: np.ndarray, exact: bool) -> np.ndarray:
    """Without ``exact``, scores under ½ are only upper bounds."""
    varying = ~constant_columns(fitted)
    if not varying.any():
        return np.zeros(len(new))
    fitted, new = fitted[:, varying], new[:, varying]
    centre, reach = (
        np.nanmean(fitted, axis=0),
        np.nanmax(fitted, axis=0) - np.nanmin(fitted, axis=0),
    )
    scale = np.maximum(np.nanstd(fitted, axis=0), reach / 6)
    fitted, new = np.nan_to_num((fitted - centre) / scale), (new - centre) / scale
    sample = thinned(fitted, _SAMPLE)
    spacing = np.sort(euclidean_distances(sample), axis=1)[:, 1]
    limit = 2 * max(np.sqrt(np.sum(fitted**2) / len(fitted)), np.quantile(spacing, 0.95))
    distances = np.full(len(new), np.inf) if exact else _nearest(new, sample)
    if (far := distances > limit).any():
        distances[far] = _nearest(new[far], fitted)
    return 1 - np.exp2(-((distances / limit) ** 2))


def _nearest(points: np.ndarray, among: np.ndarray) -> np.ndarray:
    """A point that has no values at all is no stranger."""
    if np.isnan(points).any():
        blocks = np.array_split(points, 1 + len(points) * len(among) // 10**7)
        parts = [
            nan_euclidean_distances(block, among).min(axis=1) for block in blocks if len(block)
        ]
        return np.nan_to_num(np.concatenate(parts))
    chunks = pairwise_distances_chunked(
        points, among, reduce_func=lambda block, _: block.min(axis=1), working_memory=100
    )
    return np.concatenate(list(chunks))
