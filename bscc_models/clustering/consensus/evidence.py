"""What speaks for each number of clusters."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from bscc_models._arrays import group_means
from bscc_models.clustering.consensus.bags import SHAPE_DIMENSIONS, Source, principal_axes
from bscc_models.clustering.consensus.clouds import fit_mixture, moments
from bscc_models.clustering.consensus.levels import Agreement, Level, cloud_dimensions
from bscc_models.graphs.graph import Graph

_CLEAR_GAP = 6.0  # the valley's score where no edge joins two clusters
_BANDWIDTH = 0.14  # of the distance between two clusters' means
_PLACES = np.linspace(-0.1, 1.1, 13)
_NEIGHBORS = 15  # and axes, of the reference's graph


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
    gradient : float
        The share of all variance that lies between the clusters, if their means are in one line.
    """

    recurrence: float
    weakest: float
    valley: float
    leak: float
    cut_leak: float
    gain: float
    normal_gain: float
    modularity: float
    gradient: float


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
        least_valley(best, reference.points),
        best.leak,
        level.cut.leak,
        _gain(reference.moments, labels),
        _gain(reference.normal_moments, labels),
        _modularity(labels, reference.graph),
        _gradient(labels, reference.points),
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


def least_valley(level: Agreement, points: np.ndarray) -> float:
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


def _gradient(labels: np.ndarray, points: np.ndarray) -> float:
    means = group_means(points.T, labels).T * np.sqrt(np.bincount(labels))[:, None]
    between = np.linalg.svd(means, compute_uv=False) ** 2
    return float((between[0] > 0.9 * between.sum()) * between[0] / (np.sum(points**2) + 1e-300))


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
