"""How far the data support each number of clusters."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, softmax

from bscc_models.clustering.bags import SHAPE_DIMENSIONS, Source, principal_axes
from bscc_models.clustering.levels import Agreement, Level, cloud_dimensions
from bscc_models.clustering.mixture import fit_mixture, moments
from bscc_models.graphs.graph import Graph

_CLEAR_GAP = 6.0  # the valley's score where no edge joins two clusters
_BANDWIDTH = 0.14  # of the distance between two clusters' means
_PLACES = np.linspace(-0.1, 1.1, 13)
_NEIGHBORS = 15  # and axes, of the reference's graph
_LISTED = 0.02  # the support from which a level is one of the resolutions


class Reference(NamedTuple):
    """The unrounded rows on the leading axes, on which every level is judged.

    Attributes
    ----------
    moments, normal_moments : (m, ·)
        Of the points, and of the same after each column is given a normal distribution.
    flatness : float
        The log likelihood that uniform columns gain over normal ones.
    graph : Graph or None
        Plain neighbours. None in three dimensions or fewer, where any cut of them is cheap.
    """

    points: np.ndarray
    moments: np.ndarray
    normal_moments: np.ndarray
    flatness: float
    graph: Graph | None


class Evidence(NamedTuple):
    """What speaks for one level.

    Attributes
    ----------
    recurrence, weakest : float
        The bags' adjusted Rand index with the level, and the least Jaccard index of a cluster.
    valley : float
        The least `valley` between two neighbouring clusters.
    leak, cut_leak : float
        The share of a cluster's edge weight that leaves it, and the same for the graph's cut.
    gain, normal_gain : float
        Log Bayes factors against one Gaussian: as the columns are, and once they are normal.
    modularity : float
        The share of the reference's edges inside clusters, less 0.7 of what chance would give.
    """

    recurrence: float
    weakest: float
    valley: float
    leak: float
    cut_leak: float
    gain: float
    normal_gain: float
    modularity: float


def make_reference(source: Source, rng: np.random.Generator) -> Reference:
    X = source.points + source.steps * rng.uniform(-0.5, 0.5, source.points.shape)
    n, spreads = len(X), X.std(axis=0)
    normal = stats.norm.ppf(np.arange(0.5, n) / n)[X.argsort(axis=0).argsort(axis=0)] * spreads

    def on_axes(values: np.ndarray, count: int) -> np.ndarray:
        values = (values - values.mean(axis=0)) * np.sqrt(source.weights)
        points = values @ principal_axes(values, count)
        return points / (points.std() or 1.0)

    ratios = np.sqrt(2 * np.pi * np.exp(1)) * (spreads + 1e-300) / (np.ptp(X, axis=0) + 1e-290)
    flatness = float(np.maximum(n * np.log(ratios) - 4, 0).sum())
    points, normal = (on_axes(values, cloud_dimensions(n)) for values in (X, normal))
    graph = None
    if X.shape[1] > SHAPE_DIMENSIONS:
        graph = Graph.knn(on_axes(source.points, _NEIGHBORS), min(_NEIGHBORS, max(n // 2, 1)))
    return Reference(points, moments(points), moments(normal), flatness, graph)


def weigh_level(level: Level, reference: Reference) -> Evidence:
    best, labels = level.best, level.best.labels
    return Evidence(
        best.recurrence,
        best.by_cluster.min(),
        _least_valley(best, reference.points),
        best.leak,
        level.cut.leak,
        _gain(reference.moments, labels),
        _gain(reference.normal_moments, labels),
        _modularity(labels, reference.graph),
    )


def is_exhausted(evidence: dict[int, Evidence], count: int) -> bool:
    """Whether levels up to ``count`` have gone well past the last one that showed promise."""
    best = max((each.recurrence for k, each in evidence.items() if k > 1), default=0)
    promising = [
        k
        for k, each in evidence.items()
        if each.valley > 1.5
        or (each.recurrence > best - 0.05 and each.valley > 0.5)
        or each.weakest > 0.9
    ]
    promising.append(max(evidence, key=lambda k: evidence[k].modularity))
    return count >= max(1.25 * max(promising) + 4, 8)


def supports(
    evidence: dict[int, Evidence], reference: Reference, structured: bool, along_graph: bool
) -> pd.DataFrame:
    """Return each level's evidence and its ``support``, which adds up to 1."""
    table = pd.DataFrame(evidence.values(), pd.Index(evidence, name="n_clusters")).sort_index()
    table["separation"] = (table["cut_leak"].shift(-1) / table["leak"]).fillna(1)
    table["support"], divided = 1.0, table.drop(1)
    if len(divided):
        odds = _odds_of_division(divided, reference.flatness, structured)
        odds = (5.0 if structured else -5.0) if along_graph else odds
        table["support"] = [expit(-odds), *expit(odds) * _shares(divided, len(reference.points))]
    table.loc[1, ["valley", "separation"]] = np.nan
    return table[["support", "recurrence", "weakest", "valley", "separation"]].reset_index()


def listed_levels(table: pd.DataFrame) -> pd.DataFrame:
    """Return the levels worth a look, best first: the probable, the next best, and the firm."""
    ranked = table.sort_values("support", ascending=False, kind="stable", ignore_index=True)
    divided = ranked["n_clusters"] > 1
    firm = divided & (ranked["weakest"] >= 0.9) & (ranked["valley"] >= 2)
    next_best = (ranked.index < 3) & divided & divided[0]
    return ranked[(ranked["support"] >= _LISTED) | firm | next_best].reset_index(drop=True)


def _shares(levels: pd.DataFrame, n: int) -> np.ndarray:
    """Share the support among the levels of two clusters or more.

    On most tables a mixture gains from every further cloud, which says nothing. Where its evidence
    peaks and then falls, the clusters are such clouds, and that evidence gets a say. Where it does
    not, and even the best level is not firm, recurrence hardly tells levels apart and leans to the
    coarsest. Modularity then sets the scale.
    """
    gain, scores = levels["gain"].to_numpy(), _scores(levels, n)
    peaks = expit(np.minimum(gain.max() - gain[-3:].max() - 1.5, 20) / 0.3)
    loose = (1 - peaks) * expit((0.85 - levels["weakest"].iloc[scores.argmax()]) / 0.015)
    scores = (scores + 200 * loose * levels["modularity"].to_numpy()) / (1.25 + 0.75 * loose)
    return (1 - 0.4 * peaks) * softmax(scores) + 0.4 * peaks * softmax(gain / 2)


def _scores(levels: pd.DataFrame, n: int) -> np.ndarray:
    """Return the log support of each level of two clusters or more, up to a constant.

    A coarse level recurs whenever a finer one does, so recurrence alone finds too few clusters.
    The weights were set on labelled tables and on simulated groups.
    """
    counts, recurrence = levels.index.to_numpy(), levels["recurrence"]
    apart = np.maximum(
        expit((levels["valley"] - 1.5) / 0.6), expit(np.log(levels["separation"] / 3.7) / 0.3)
    )
    finer_apart = apart[::-1].rolling(3, min_periods=1).max().shift(fill_value=1)[::-1]
    return (
        12 * recurrence
        + 3 * recurrence.diff(-1).fillna(0)  # the next split does not recur
        + 4.5 * apart * levels["weakest"] ** 2 * np.log(counts)  # more clusters, all of them firm
        + 3.5 * apart * (1 - finer_apart)  # and no valley left inside them
        + levels["gain"].diff(-1).fillna(0).clip(-10, 0) / 10  # nor a cloud that is two
        + 2.5 * np.log(np.minimum(n / counts, 20))  # a handful of rows recurs by chance
    ).to_numpy()


def _odds_of_division(levels: pd.DataFrame, flatness: float, structured: bool) -> float:
    """Return the log odds that the rows are more than one cloud, from the strongest sign of it.

    Skew and even spread also favour a mixture, so its gain counts only along with a valley. Where
    columns depend on each other there are two more signs: a mixture that still gains once every
    column is normal, and a cut that recurs and leaks far less than the next.
    """
    gain, recurrence = levels["gain"] - (0 if structured else flatness), levels["recurrence"]
    signs = [3 * (levels["valley"] - (1 if structured else 1.5)) + np.minimum(gain, 4) / 2]
    if structured:
        firm = np.minimum(25 * (recurrence - 0.8), 4 * np.log(levels["separation"] / 2.5))
        signs += [levels["normal_gain"] / 2, firm]
    doubts = np.log(levels.index - 1) + (0 if structured else 20 * (0.6 - recurrence).clip(0))
    odds = float(np.max(np.max(signs, axis=0) - doubts))
    return min(odds, 12) if odds > 0 else max(odds / 1.5, -5)  # a lack of signs proves less


def _least_valley(level: Agreement, points: np.ndarray) -> float:
    """Look between each cluster and the two that it has most edges to."""
    between, valleys = level.links - np.diag(level.links.diagonal()), {}
    groups = [points[level.labels == k] for k in range(len(between))]
    for first, links in enumerate(between):
        for second in np.argsort(-links)[:2]:
            if links[second] > 0 and (second, first) not in valleys:
                valleys[first, second] = valley(groups[first], groups[second])
    return min([_CLEAR_GAP, *valleys.values()])


def _modularity(labels: np.ndarray, graph: Graph | None) -> float:
    if graph is None:
        return 0.0
    ends = labels[graph.edges]
    shares = np.bincount(ends.ravel()) / ends.size
    return float(np.mean(ends[:, 0] == ends[:, 1]) - 0.7 * shares @ shares)


def valley(first: np.ndarray, second: np.ndarray) -> float:
    """Return by how many standard errors the rows thin out between two clusters.

    Only these two clusters' rows are used, along the line that parts them best, so that a distant
    third cannot hide the valley. One cloud cut in half scores below 0, and an even spread about 0.
    """
    start, step = first.mean(axis=0), second.mean(axis=0) - first.mean(axis=0)
    residuals = np.vstack([first - start, second - start - step])
    (n, d), covariance = residuals.shape, residuals.T @ residuals / len(residuals)
    shrunk = min(1.0, 3 * d / n)
    sphere = (shrunk * np.trace(covariance) / d + 1e-9) * np.eye(d)
    direction = np.linalg.solve((1 - shrunk) * covariance + sphere, step)
    along = (np.vstack([first, second]) - start) @ direction / (step @ direction + 1e-300)
    near = np.exp(-0.5 * np.minimum(np.abs(along[:, None] - _PLACES) / _BANDWIDTH, 20) ** 2)
    density = near.sum(axis=0)
    peak = min(density[:3].argmax(), 10 + density[10:].argmax(), key=density.__getitem__)
    contrast = near[:, peak] - near[:, 3 + density[3:10].argmin()]
    return float(contrast.sum() / np.sqrt(contrast @ contrast + 1e-9))


def _gain(moments: np.ndarray, labels: np.ndarray) -> float:
    """Return the log Bayes factor, roughly, of alike Gaussian clouds against a single one."""
    (n, width), ones = moments.shape, np.ones(len(labels))
    several = fit_mixture(moments, labels, ones, 12, alike=True).log_likelihood
    single = fit_mixture(moments, 0 * labels, ones, 1, alike=True).log_likelihood
    size = labels.max() + 1
    return (
        several
        - single
        - (size - 1) * (int(np.sqrt(width - 1)) + 1) / 2 * np.log(max(n / size / 2, 12))
    )
