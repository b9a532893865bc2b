"""The bags of a table, divided ever more finely, and the mixture's draws beside them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from bscc_models.clustering.consensus.bags import Source, bags_on_graph, draw_bags
from bscc_models.clustering.consensus.evidence import (
    Reference,
    is_exhausted,
    least_valley,
    make_reference,
    weigh_level,
)
from bscc_models.clustering.consensus.fusion import fuse_bags, share_fusion
from bscc_models.clustering.consensus.levels import (
    Agreement,
    Divider,
    Level,
    agree,
    divide,
    mean_graph,
    undivided,
)
from bscc_models.clustering.consensus.source import (
    Placed,
    bagged_rows,
    make_source,
    sampled_partitions,
)
from bscc_models.clustering.consensus.support import Facts, firmness
from bscc_models.clustering.models.sparse import misfit
from bscc_models.graphs.graph import Graph

MOST_CLUSTERS = 60
_BAGS, _FEWER_BAGS, _MANY_ROWS = 24, 12, 2500


class Request(NamedTuple):
    """What the user asked for.

    Attributes
    ----------
    graph, strengths : Graph and (draw, n_edges), optional
        One graph for all bags, and the draws of its edges' precisions.
    """

    n_clusters: int | None
    n_neighbors: int | None
    read_out: str
    prior: Any
    seed: int
    graph: Graph | None = None
    strengths: np.ndarray | None = None


class Ladder(NamedTuple):
    """The bags of some ``rows``, and their levels, with a row of ``evidence`` for each."""

    placed: Placed
    outliers: np.ndarray
    rows: np.ndarray
    dividers: list[Divider]
    graph: sparse.csr_array  # the mean of the bags'
    levels: dict[int, Level]
    evidence: pd.DataFrame
    reference: Reference
    sampled: np.ndarray  # the mixture's partitions of the rows
    facts: Facts

    def firmness(self, count: int | None) -> float:
        """Return how firm and apart the clusters of a level are, or those of the best, up to 1."""
        scores = firmness(self.evidence.drop(1))
        return float(scores.get(count, 0) if count else max(scores, default=0))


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
    table = pd.DataFrame(evidence.values(), pd.Index(evidence, name="n_clusters")).sort_index()
    table["separation"] = (table["cut_leak"].shift(-1) / table["leak"]).fillna(1)
    sampled = sampled_partitions(placed, placed.sample.draws.partitions, rows)
    facts = _facts(placed, sampled, graph, reference)
    return Ladder(placed, outliers, rows, dividers, graph, levels, table, reference, sampled, facts)


def clearest(ladders: list[Ladder], asked: int | None) -> Ladder:
    """Return the first, unless another has clusters twice as firm and apart."""
    return max(ladders, key=lambda each: each.firmness(asked) * (2 if each is ladders[0] else 1))


def _usual(sampled: np.ndarray, graph: Any) -> Agreement:
    """Return what the draws with the most probable number of clusters agree on."""
    counts = sampled.max(axis=1)
    return agree(sampled[counts == np.bincount(counts).argmax()], graph)


def _facts(placed: Placed, sampled: np.ndarray, graph: Any, reference: Reference) -> Facts:
    seen, _, (partitions, selected) = placed.sample
    chosen, usual = selected.mean(axis=0) > 0.5, _usual(sampled, graph)
    is_divided = len(usual.links) > 1
    return Facts(
        n_rows=len(reference.points),
        flatness=reference.flatness,
        structured=bool(placed.metric.structured.any()),
        along_graph=placed.along_graph,
        dependence=float(
            np.mean([misfit(placed.points[seen], z, chosen) for z in partitions[::16]])
        ),
        components=sampled.max(axis=1).mean() + 1,
        sharpness=is_divided * usual.recurrence,
        valley=is_divided * least_valley(usual, reference.points),
        n_used=int(np.sum(placed.metric.weights > 0)),
        n_columns=len(chosen),
    )


def _fitted_bags(source: Source, request: Request, rng: np.random.Generator) -> list[Divider]:
    count = _BAGS if len(source.points) <= _MANY_ROWS else _FEWER_BAGS
    if request.graph is not None and request.strengths is not None:
        bags = bags_on_graph(source, count, request.graph, rng)
        fusions = share_fusion(bags, request.strengths)
    else:
        bags = draw_bags(source, count, request.n_neighbors, 2 * (request.n_clusters or 1), rng)
        fusions = fuse_bags(bags, request.prior)
    return [Divider(bag, fusion) for bag, fusion in zip(bags, fusions, strict=True)]
