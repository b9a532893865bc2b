"""Each row's cluster, with its probability, from draws of the edge precisions."""

from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import cut_tree, linkage
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import NearestNeighbors

from bscc_models._arrays import group_means, thinned
from bscc_models.clustering.cuts import affinity, assign, embed, indicators
from bscc_models.clustering.metric import filled, some_rows
from bscc_models.clustering.mixture import explains_gaps, fit_mixture, leading_components
from bscc_models.clustering.plan import Plan, is_complete
from bscc_models.graphs.graph import Graph

REPLICATES = 32
_MIXTURE_ROWS = 4000
_ROWS_PER_COMPONENT = 30  # with fewer, the check of the mixture has little power
_LEAST_AGREEMENT = 0.4  # adjusted Rand; below it the mixture is another answer, not a refinement
_VOTERS = 10


class Memberships(NamedTuple):
    """Labels (n,), their probabilities (n, K), the replicates of those, and the read-out used."""

    labels: np.ndarray
    probabilities: np.ndarray
    draws: np.ndarray
    method: str


def label_rows(
    X: np.ndarray, plan: Plan, strengths: np.ndarray, given: Graph | None, method: str, seed: int
) -> Memberships:
    """Read memberships from the edges' precisions (draw, n_edges). Incomplete rows get a vote."""
    if method == "auto" and given is not None and not is_complete(given):
        method = "cut"  # a mixture would ignore the user's graph
    graph, rng = plan.choice.graph, np.random.default_rng(seed)
    draws, method = read_out(graph, strengths, plan.points, plan.choice.n_clusters, method, rng)
    known = (X * plan.metric.weights)[:, plan.metric.weights > 0]
    incomplete = np.isnan(known).any(axis=1)
    if incomplete.any() and given is None:
        donors = ~incomplete if (~incomplete).mean() > 0.2 else ~np.isnan(known).all(axis=1)
        flat = draws.transpose(1, 0, 2)[donors].reshape(donors.sum(), -1)
        votes = vote(filled(known)[donors], flat, known[incomplete])
        draws[:, incomplete] = votes.reshape(len(votes), len(draws), -1).swapaxes(0, 1)
    draws = consensus(draws)
    shares = draws.mean(axis=0, dtype=float)
    return Memberships(shares.argmax(axis=1), shares / shares.sum(axis=1)[:, None], draws, method)


def read_out(
    graph: Graph,
    strengths: np.ndarray,
    points: np.ndarray,
    n_clusters: int,
    method: str,
    rng: np.random.Generator,
) -> tuple[np.ndarray, str]:
    """Return replicated memberships (replicate, n, K), and the method that gave them."""
    n, pieces = len(points), graph.components()
    if n_clusters == 1:
        return np.ones((1, n, 1)), "cut"
    drawn = np.array([affinity(draw) for draw in strengths[some_rows(len(strengths), 400)]])
    vectors = None
    if pieces.max() + 1 >= n_clusters:
        labels = _merged(pieces, points, n_clusters)
    else:
        vectors = embed(graph.adjacency(drawn.mean(axis=0)), n_clusters)[1]
        labels = assign(vectors)

    if method == "mixture" or (method == "auto" and n >= _ROWS_PER_COMPONENT * n_clusters):
        refined = _by_mixture(leading_components(points), labels, method == "auto", rng)
        if refined is not None:
            return refined, "mixture"
    if vectors is None:
        return indicators(labels, n_clusters)[None], "cut"
    chosen = thinned(drawn, REPLICATES)
    return np.array([_by_cut(graph, draw, vectors, labels) for draw in chosen]), "cut"


def consensus(replicates: np.ndarray) -> np.ndarray:
    """Renumber clusters by falling size, and drop any that is no row's most probable one."""
    labels = replicates.mean(axis=0).argmax(axis=1)
    present, firsts, sizes = np.unique(labels, return_index=True, return_counts=True)
    kept = replicates[:, :, present[np.lexsort((firsts, -sizes))]].astype(np.float32) + 1e-30
    return kept / kept.sum(axis=2, keepdims=True)


def vote(known: np.ndarray, memberships: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Give each point the memberships of its nearest known rows, weighted by 1 / distance².

    Distances use the columns that a point has. With few of them many rows are about as near, so
    an incomplete point weights its neighbours equally; with none, it gets the clusters' shares.
    """
    votes = np.tile(memberships.mean(axis=0), (len(points), 1))
    missing = np.isnan(points).mean(axis=1)
    for rows, metric in (
        (missing == 0, "euclidean"),
        ((missing > 0) & (missing < 1), "nan_euclidean"),
    ):
        if rows.any():
            search = NearestNeighbors(n_neighbors=min(_VOTERS, len(known)), metric=metric)
            distances, nearest = search.fit(known).kneighbors(points[rows])
            weights = 1 / (distances**2 + 1e-12 * np.mean(known**2))
            weights[missing[rows] > 0] = 1
            weights /= weights.sum(axis=1, keepdims=True)
            votes[rows] = np.einsum("nv,nvk->nk", weights, memberships[nearest])
    return votes


def _merged(pieces: np.ndarray, points: np.ndarray, n_clusters: int) -> np.ndarray:
    """The graph says nothing about how its pieces relate, so join those with the nearest means."""
    if pieces.max() + 1 == n_clusters:
        return pieces
    means = group_means(points.T, pieces).T
    return cut_tree(linkage(means, "ward"), n_clusters).ravel()[pieces]


def _by_cut(
    graph: Graph, weights: np.ndarray, vectors: np.ndarray, labels: np.ndarray
) -> np.ndarray:
    """Cut one draw, then let each row's neighbours vote on just under half of its membership."""
    size, adjacency = vectors.shape[1], graph.adjacency(weights)
    own = indicators(assign(embed(adjacency, size, vectors)[1], labels), size)
    votes = adjacency @ own + 1e-12 * own
    return 0.51 * own + 0.49 * votes / votes.sum(axis=1, keepdims=True)


def _by_mixture(
    Z: np.ndarray, labels: np.ndarray, check: bool, rng: np.random.Generator
) -> np.ndarray | None:
    """Refine the cut by a mixture, refitted to Bayesian-bootstrap weights; None if it fails."""
    size, rows = labels.max() + 1, some_rows(len(Z), _MIXTURE_ROWS)
    sample, cut = Z[rows], labels[rows]
    starts = (cut, KMeans(size, n_init=3, random_state=0).fit_predict(sample))
    fits = [fit_mixture(sample, indicators(start, size)) for start in starts]
    # On a line the graph is a chain, whose cut falls at a chance gap and has no shape to defend.
    reference = starts[1] if Z.shape[1] == 1 else cut
    for mixture in sorted(fits, key=lambda fit: -fit.log_likelihood(sample)):
        memberships = mixture.memberships(sample)
        refined = memberships.argmax(axis=1)
        if len(np.unique(refined)) < size:
            continue
        if check and (
            adjusted_rand_score(reference, refined) < _LEAST_AGREEMENT
            or not explains_gaps(mixture, sample, size)
        ):
            continue
        bootstrap = rng.exponential(size=(REPLICATES, len(sample)))
        refits = (fit_mixture(sample, memberships, 8, weights) for weights in bootstrap)
        return np.array([refit.memberships(Z).astype(np.float32) for refit in refits])
    return None
