"""How a cluster label comes about: `find_clusters` names the steps."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bscc_models.clustering.bags import Source, bags_on_graph, draw_bags
from bscc_models.clustering.fusion import fuse_bags, share_fusion
from bscc_models.clustering.levels import Divider, Level, by_size, divide, mean_graph, undivided
from bscc_models.clustering.membership import N_DRAWS, Pooled, pool_draws, vote, voters
from bscc_models.clustering.relevance import Relevance, relevant_features
from bscc_models.clustering.source import Placed, bagged_rows, make_source
from bscc_models.clustering.support import is_exhausted, make_reference, supports, weigh_level
from bscc_models.graphs.graph import Graph

MOST_CLUSTERS = 60
_BAGS, _FEWER_BAGS, _MANY_ROWS = 24, 12, 2500
_APART = 0.9  # the share of its edges' weight that a separate group keeps
_FIRM = 0.8  # the recurrence of a cluster that is beyond doubt


class Request(NamedTuple):
    """What the user asked for.

    Attributes
    ----------
    sampled : bool
        Whether each bag runs a chain.
    graph, strengths : Graph and (draw, n_edges), optional
        One graph for all bags, and the draws of its edges' precisions.
    """

    n_clusters: int | None
    n_neighbors: int | None
    read_out: str
    prior: Any
    sampled: bool
    seed: int
    graph: Graph | None = None
    strengths: np.ndarray | None = None


class Ladder(NamedTuple):
    """The bags of some ``rows``, and their levels, with a row of evidence and support for each."""

    rows: np.ndarray
    dividers: list[Divider]
    levels: dict[int, Level]
    table: pd.DataFrame


class Clusters(NamedTuple):
    """The answer for all n rows. ``level_labels`` has a row for each row of ``table``."""

    memberships: np.ndarray  # (bag, n, K)
    partitions: np.ndarray  # (draw, n)
    table: pd.DataFrame
    level_labels: np.ndarray
    read_out: str
    outliers: np.ndarray
    columns: Relevance


def find_clusters(placed: Placed, source: np.ndarray, p: int, request: Request) -> Clusters:
    """Cluster the placed rows. ``source`` gives the user's column, of ``p``, behind each one."""
    rng = np.random.default_rng(request.seed)
    outliers = placed.outliers.copy()
    ladder = climb(placed, outliers, request, rng)
    if (few := _crowding_out(ladder, request)).size:
        outliers[few] = True
        ladder = climb(placed, outliers, request, rng)
    chances = _chances(ladder, request.n_clusters)
    level = ladder.levels[max(chances, key=chances.__getitem__)]
    pooled = pool_draws(ladder.dividers, ladder.levels, chances, level.best.labels, rng)
    columns = _judge_columns(placed, source, p, ladder, pooled)
    memberships, partitions, level_labels = _for_all_rows(placed, ladder, pooled, rng)
    read_out = "cut" if level.graph_share >= 0.5 else "mixture"
    return Clusters(
        memberships, partitions, ladder.table, level_labels, read_out, outliers, columns
    )


def climb(
    placed: Placed, outliers: np.ndarray, request: Request, rng: np.random.Generator
) -> Ladder:
    """Draw and fit the bags, and divide them ever more finely until nothing more recurs."""
    shared = request.graph is not None
    rows = np.arange(len(outliers)) if shared else bagged_rows(placed, outliers)
    source = make_source(placed, rows)
    dividers = _fitted_bags(source, request, rng)
    graph, reference = mean_graph(dividers), make_reference(source, rng)
    distinct = len(rows) if shared else len(np.unique(source.points, axis=0))

    levels = {1: undivided(dividers, graph)}
    evidence = {1: weigh_level(levels[1], reference)}

    def add(count: int) -> None:
        level = divide(dividers, graph, count, request.read_out)
        if (found := len(level.best.links)) == count or (found not in levels and count == asked):
            levels[found], evidence[found] = level, weigh_level(level, reference)

    asked = min(request.n_clusters or 1, distinct)
    for count in range(2, min(MOST_CLUSTERS, max(len(rows) // 4, 2), distinct) + 1):
        add(count)
        if is_exhausted(evidence, count):
            break
    if asked not in levels:
        add(asked)
    structured = bool(placed.metric.structured.any())
    return Ladder(
        rows, dividers, levels, supports(evidence, reference, structured, placed.along_graph)
    )


def _fitted_bags(source: Source, request: Request, rng: np.random.Generator) -> list[Divider]:
    count = _BAGS if len(source.points) <= _MANY_ROWS else _FEWER_BAGS
    if request.graph is not None and request.strengths is not None:
        bags = bags_on_graph(source, count, request.graph, rng)
        fusions = share_fusion(bags, request.strengths)
    else:
        bags = draw_bags(source, count, request.n_neighbors, 2 * (request.n_clusters or 1), rng)
        fusions = fuse_bags(bags, request.prior, request.seed if request.sampled else None)
    return [Divider(bag, fusion) for bag, fusion in zip(bags, fusions, strict=True)]


def _crowding_out(ladder: Ladder, request: Request) -> np.ndarray:
    """Return the rows of tiny groups, if a finer level has them beside the clusters asked for."""
    asked, none = request.n_clusters, np.empty(0, dtype=int)
    if asked is None or asked not in ladder.levels or request.graph is not None:
        return none
    for count in range(asked + 1, 2 * asked + 6):
        if count in ladder.levels:
            found = ladder.levels[count].best
            large = np.bincount(found.labels) >= len(ladder.rows) / (5 * asked)
            kept = found.links.diagonal() / (found.links.sum(axis=1) + 1e-300)
            firm = found.by_cluster.min() >= _FIRM and (kept[~large] > _APART).all()
            if large.sum() == asked and firm:
                return ladder.rows[~large[found.labels]]
    return none


def _chances(ladder: Ladder, asked: int | None) -> dict[int, float]:
    if asked is not None:
        return {max(count for count in ladder.levels if count <= asked): 1.0}
    return dict(zip(ladder.table["n_clusters"], ladder.table["support"], strict=True))


def _judge_columns(
    placed: Placed, source: np.ndarray, p: int, ladder: Ladder, pooled: Pooled
) -> Relevance:
    """Average the columns' relevance over some of the draws, each on its own bag's rows."""
    judged, n_bags = [], len(ladder.dividers)
    for draw in range(3, N_DRAWS, 7):
        rows = ladder.dividers[draw % n_bags].bag.rows
        X, labels = placed.points[ladder.rows[rows]], pooled.partitions[draw, rows]
        judged.append(relevant_features(X, labels, placed.metric.structured, source, p))
    return Relevance(*np.mean(judged, axis=0))


def _for_all_rows(
    placed: Placed, ladder: Ladder, pooled: Pooled, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the rows that were in no bag the memberships, draws and levels of their neighbours."""
    n, rows = len(placed.points), ladder.rows
    others = np.setdiff1d(np.arange(n), rows)
    weights = voters(placed.weighted()[rows], placed.weighted(gaps=True)[others])
    memberships = np.empty((len(pooled.memberships), n, pooled.memberships.shape[2]), np.float32)
    for wide, own in zip(memberships, pooled.memberships, strict=True):
        wide[rows], wide[others] = own, vote(weights, own)

    follows = np.empty(n, dtype=int)
    follows[rows] = np.arange(len(rows))
    follows[others] = weights.indices[weights.indptr[:-1]]
    partitions = pooled.partitions[:, follows]
    blank = others[weights.sum(axis=1) == 0]
    lots = rng.integers(len(rows), size=(N_DRAWS, len(blank)))
    partitions[:, blank] = np.take_along_axis(pooled.partitions, lots, axis=1)
    labels = [ladder.levels[count].best.labels[follows] for count in ladder.table["n_clusters"]]
    return _by_size(memberships), partitions, np.array([*map(by_size, labels)], dtype=np.int32)


def _by_size(memberships: np.ndarray) -> np.ndarray:
    """Renumber clusters by falling size, and drop any that is no row's most probable one."""
    labels = memberships.mean(axis=0, dtype=float).argmax(axis=1)
    present, firsts, sizes = np.unique(labels, return_index=True, return_counts=True)
    kept = memberships[:, :, present[np.lexsort((firsts, -sizes))]] + np.float32(1e-30)
    return kept / kept.sum(axis=2, keepdims=True)
