"""Draws of the partition, and each row's probabilities of the chosen clusters."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.neighbors import NearestNeighbors

from bscc_models.clustering.consensus.clouds import indicators
from bscc_models.clustering.consensus.levels import Divider, Level, by_size, crossed

N_DRAWS = 240
_VOTERS = 10


class Pooled(NamedTuple):
    """Partitions (draw, m), of which draw d is from bag d % B, and memberships (B, m, K)."""

    partitions: np.ndarray
    memberships: np.ndarray


def pool_draws(
    dividers: list[Divider],
    levels: dict[int, Level],
    chances: dict[int, float],
    labels: np.ndarray,
    rng: np.random.Generator,
) -> Pooled:
    """Draw partitions: a level by its chance, then the posterior's or a bag's, in one of two ways.

    A draw's cluster gives its rows to those of ``labels`` that it mostly holds. So a finer draw
    confirms a row's cluster, and one that merges two clusters leaves the row between them.
    """
    n_bags, m, size = len(dividers), len(labels), labels.max() + 1
    places = (np.arange(N_DRAWS) + 0.5) / N_DRAWS
    counts = np.array(list(chances))[np.searchsorted(np.cumsum(list(chances.values())), places)]
    partitions, memberships = np.empty((N_DRAWS, m), np.int32), np.zeros((n_bags, m, size))
    for count in np.unique(counts):
        draws, level = np.flatnonzero(counts == count), levels[count]
        sampled, draws = np.split(rng.permutation(draws), [round(level.sampled_share * len(draws))])
        for at, draw in enumerate(sampled):
            assert level.sampled is not None
            own = level.sampled.partitions[at % len(level.sampled.partitions)]
            partitions[draw] = by_size(own)
            memberships[draw % n_bags] += _passed_on(labels, own, count)[own]
        by_graph = (rng.permutation(len(draws)) + 0.5) / len(draws) < level.graph_share
        for bag, cut in sorted({*zip(draws % n_bags, by_graph, strict=True)}):
            own = (level.cut if cut else level.clouds).partitions[bag]
            soft = indicators(own, count)
            if not cut:
                soft = level.mixtures[bag].memberships(dividers[bag].moments)
            these, bounds = draws[(draws % n_bags == bag) & (by_graph == cut)], soft.cumsum(axis=1)
            for draw in these:
                partitions[draw] = by_size((bounds[:, :-1] < rng.random((m, 1))).sum(axis=1))
            memberships[bag] += len(these) * soft @ _passed_on(labels, own, count)
    memberships /= memberships.sum(axis=2, keepdims=True)
    small = np.int8 if counts.max() < 128 else np.int32
    return Pooled(partitions.astype(small), memberships.astype(np.float32))


def count_probabilities(partitions: np.ndarray) -> pd.Series:
    """Return the share of partitions (draw, n) that have each number of clusters."""
    counts = pd.Series(partitions.max(axis=1).astype(int) + 1, name="n_clusters")
    return counts.value_counts(normalize=True).sort_index().rename("probability")


def voters(known: np.ndarray, points: np.ndarray) -> sparse.csr_array:
    """Weight each point's nearest known rows by 1 / distance², to sum to 1: shape (m, n).

    Distances use the columns that a point has. With few of them many rows are about as near, so
    an incomplete point weights its neighbours equally; with none, it has no voters.
    """
    k, missing = min(_VOTERS, len(known)), np.isnan(points).mean(axis=1)
    weights, nearest = np.zeros((len(points), k)), np.zeros((len(points), k), dtype=int)
    for rows, metric in (
        (missing == 0, "euclidean"),
        ((missing > 0) & (missing < 1), "nan_euclidean"),
    ):
        if rows.any():
            search = NearestNeighbors(n_neighbors=k, metric=metric).fit(known)
            distances, nearest[rows] = search.kneighbors(points[rows])
            near = 1 / (distances**2 + 1e-12 * np.mean(known**2) + 1e-300)
            near[missing[rows] > 0] = 1
            weights[rows] = near / near.sum(axis=1, keepdims=True)
    starts = k * np.arange(len(points) + 1)
    return sparse.csr_array((weights.ravel(), nearest.ravel(), starts), (len(points), len(known)))


def vote(weights: sparse.csr_array, memberships: np.ndarray) -> np.ndarray:
    """Average the voters' memberships (n, K). A point without voters gets the clusters' shares."""
    votes = weights @ memberships
    votes[weights.sum(axis=1) == 0] = memberships.mean(axis=0)
    return votes


def _passed_on(labels: np.ndarray, own: np.ndarray, count: int) -> np.ndarray:
    """Return (count, K) shares. Cubing keeps a few border rows from counting as a merger."""
    table = np.zeros((labels.max() + 1, count))
    table[:, : own.max() + 1] = crossed(labels, own[None])[0]
    held = (table / table.sum(axis=1, keepdims=True)).T ** 3 + 1e-30
    return held / held.sum(axis=1, keepdims=True)
