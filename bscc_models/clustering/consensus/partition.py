"""How a cluster label comes about: `find_clusters` names the steps."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bscc_models.clustering.consensus.evidence import (
    weigh_level,
)
from bscc_models.clustering.consensus.ladder import Ladder, Request, clearest, climb, usual_level
from bscc_models.clustering.consensus.levels import (
    Level,
    agree,
    by_size,
    mean_graph,
)
from bscc_models.clustering.consensus.membership import N_DRAWS, Pooled, pool_draws, vote, voters
from bscc_models.clustering.consensus.relevance import Relevance, relevant_features
from bscc_models.clustering.consensus.source import (
    Placed,
    sampled_partitions,
    small_groups,
)
from bscc_models.clustering.consensus.support import bags_support, chosen_count, posterior_say
from bscc_models.clustering.models.sparse import MOST_COMPONENTS, draw_partitions

_APART = 0.9  # the share of its edges' weight that a separate group keeps
_LEAK = 3.0  # times the leak of a cut, which is fitted to the graph, that right borders may have
_SURE = 17.0  # odds that nothing can beat three times over
_FIRM = 0.8  # the recurrence of a cluster that is beyond doubt


class Clusters(NamedTuple):
    """The answer for all n rows. ``level_labels`` has a row for each row of ``table``."""

    placed: Placed
    memberships: np.ndarray  # (bag, n, K)
    partitions: np.ndarray  # (draw, n)
    table: pd.DataFrame
    level_labels: np.ndarray
    read_out: str
    say: float
    outliers: np.ndarray
    columns: Relevance


def find_clusters(views: list[Placed], source: np.ndarray, p: int, request: Request) -> Clusters:
    """Cluster the rows in the best of their ``views``. ``source`` is as in `Units`."""
    rng, asked = np.random.default_rng(request.seed), request.n_clusters
    ladder = clearest([climb(each, each.outliers, request, rng) for each in views], asked)
    ladder = _with_small_groups_settled(ladder, request, rng)
    placed, (levels, table, say) = ladder.placed, blend(ladder, request)
    chances = dict(zip(table["n_clusters"], table["support"], strict=True))
    if asked is not None:
        chances = {max(count for count in levels if count <= asked): 1.0}
    level = levels[chosen_count(chances)]
    pooled = pool_draws(ladder.dividers, levels, chances, level.best.labels, rng)
    memberships, partitions, labels = _for_all_rows(ladder, levels, pooled, rng)
    columns = Relevance(
        *np.mean(
            [
                relevant_features(placed, each, source, p, level.read_out == "cut")
                for each in partitions[3::7]
            ],
            axis=0,
        )
    )
    return Clusters(
        placed,
        memberships,
        partitions,
        table,
        labels,
        level.read_out,
        say,
        ladder.outliers,
        columns,
    )


def blend(ladder: Ladder, request: Request) -> tuple[dict[int, Level], pd.DataFrame, float]:
    """Return the levels with the posterior's draws among them, their table, and its say."""
    levels, table, asked = dict(ladder.levels), ladder.evidence.copy(), request.n_clusters
    say = _say(ladder) if request.read_out == "auto" else float(request.read_out == "posterior")
    counts, graph = ladder.sampled.max(axis=1) + 1, mean_graph(ladder.dividers)
    bags = (1 - say) * bags_support(table, ladder.facts)
    support = bags.add(say * pd.Series(counts).value_counts(normalize=True), fill_value=0)
    draws = {count: ladder.sampled[counts == count] for count in set(counts.tolist()) if say}
    if say and asked and len(more := sampled_with(ladder, asked, request.seed)):
        draws[asked] = more
    for count, own in draws.items():
        found = agree(own, graph)
        share = say if count == asked else 1 - bags.get(count, 0) / support[count]
        level = levels.get(count, Level(found, found, [], 1.0))
        levels[count] = level._replace(sampled=found, sampled_share=share if count in levels else 1)
        if levels[count].read_out == "posterior":
            evidence = pd.Series(weigh_level(levels[count], ladder.reference)._asdict())
            table.loc[count, evidence.index] = evidence
    table["support"] = support.reindex(table.index, fill_value=0)
    table.loc[1, ["valley", "separation"]] = np.nan
    shown = ["support", "recurrence", "weakest", "valley", "separation", "gradient"]
    return levels, table.sort_index()[shown].reset_index(), say


def sampled_with(ladder: Ladder, count: int, seed: int) -> np.ndarray:
    """Return the posterior's draws with so many clusters: of a new run, if they are rare."""
    draws = ladder.sampled
    if 1 < count <= MOST_COMPONENTS and np.mean(draws.max(axis=1) + 1 == count) < 0.2:
        draws = draw_partitions(ladder.placed.sample.table, seed, count).partitions
        draws = sampled_partitions(ladder.placed, draws, ladder.rows)
    return draws[draws.max(axis=1) + 1 == count]


def _say(ladder: Ladder) -> float:
    """The posterior loses its say if it saw other rows, or cuts far more edges than need be."""
    usual = usual_level(ladder.sampled, mean_graph(ladder.dividers))
    cut = ladder.levels.get(len(usual.links))
    cleanness = min(_LEAK * cut.cut.leak / usual.leak, 1) if cut else 1.0
    say = (
        posterior_say(ladder.facts) * cleanness * (ladder.outliers == ladder.placed.outliers).all()
    )
    return float(say) if say * N_DRAWS >= 1 else 0.0


def _with_small_groups_settled(
    ladder: Ladder, request: Request, rng: np.random.Generator
) -> Ladder:
    """With K given, set small separate groups aside, unless they make the better partition."""
    if (asked := request.n_clusters) is None or request.graph is not None:
        return ladder
    placed, outliers = ladder.placed, ladder.outliers.copy()
    if (few := _crowding_out(ladder, asked)).size:
        outliers[few] = True
        aside, kept = climb(placed, outliers, request, rng), ladder
    elif _odds(ladder, asked) < _SURE and (groups := small_groups(placed)).any():
        aside, kept = ladder, climb(placed, outliers & ~groups, request, rng)
    else:
        return ladder
    return kept if _odds(kept, asked) > 3 * _odds(aside, asked) else aside


def _odds(ladder: Ladder, count: int) -> float:
    """Return the odds, up to about 50, that a level's clusters are all firm and apart."""
    return (ladder.firmness(count) + 0.02) / (1.02 - ladder.firmness(count))


def _crowding_out(ladder: Ladder, asked: int) -> np.ndarray:
    """Return the rows of tiny groups, if a finer level has them beside the clusters asked for."""
    for count in range(asked + 1, 2 * asked + 6) if asked in ladder.levels else []:
        if count in ladder.levels:
            found = ladder.levels[count].best
            large = np.bincount(found.labels) >= len(ladder.rows) / (5 * asked)
            kept = found.links.diagonal() / (found.links.sum(axis=1) + 1e-300)
            firm = found.by_cluster.min() >= _FIRM and (kept[~large] > _APART).all()
            if large.sum() == asked and firm:
                return ladder.rows[~large[found.labels]]
    return np.empty(0, dtype=int)


def _for_all_rows(
    ladder: Ladder, levels: dict[int, Level], pooled: Pooled, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the rows that were in no bag the memberships, draws and levels of their neighbours."""
    placed, n, rows = ladder.placed, len(ladder.outliers), ladder.rows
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
    labels = [levels[count].best.labels[follows] for count in sorted(levels)]
    return _by_size(memberships), partitions, np.array([*map(by_size, labels)], dtype=np.int32)


def _by_size(memberships: np.ndarray) -> np.ndarray:
    """Renumber clusters by falling size, and drop any that is no row's most probable one."""
    labels = memberships.mean(axis=0, dtype=float).argmax(axis=1)
    present, firsts, sizes = np.unique(labels, return_index=True, return_counts=True)
    kept = memberships[:, :, present[np.lexsort((firsts, -sizes))]] + np.float32(1e-30)
    return kept / kept.sum(axis=2, keepdims=True)
