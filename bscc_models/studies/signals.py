"""Lee, Luo and Sang's simulated image regression, and signals planted on graphs."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from bscc_models.graphs.graph import Graph
from bscc_models.validation import check_integer, check_memory, check_number

_BYTES_PER_PIXEL = 350  # most of it while the lattice is built


class ImageRegression(NamedTuple):
    """One replicate of the lattice study and the truth behind it.

    Attributes
    ----------
    X, y : ndarray of shape (n, p), (n,)
        Training rows. The columns are centred and have unit norm.
    X_test, y_test : ndarray of shape (n_test, p), (n_test,)
        As in the paper, the test pixels keep unit variance, so with independent pixels the mean
        squared prediction error is about ‖β̂ - β‖².
    coef, labels : ndarray of shape (p,)
    """

    X: np.ndarray
    y: np.ndarray
    X_test: np.ndarray
    y_test: np.ndarray
    coef: np.ndarray
    labels: np.ndarray
    noise_variance: float
    graph: Graph


class PlantedSignal(NamedTuple):
    """Noisy values ``y`` (p,) of a ``signal`` that is constant on the connected ``labels``."""

    y: np.ndarray
    signal: np.ndarray
    labels: np.ndarray
    graph: Graph


def simulate_image_regression(
    side: int = 30,
    n_rows: int = 100,
    correlation_range: float = 0.0,
    snr: float = 4.0,
    n_test: int = 1000,
    seed: int | None = None,
) -> ImageRegression:
    """Draw images and responses whose coefficients are two interlocking L shapes of +1 and -1.

    Parameters
    ----------
    side : int
        Of the square lattice. The shapes scale with it and cover 16% of the pixels.
    correlation_range : float
        The paper's ϑ: pixels at Manhattan distance d have correlation exp(-d/ϑ); 0 is none.
    snr : float
        The variance of Xβ over that of the noise.
    """
    side = check_integer("side", side, low=5)
    n_images = check_integer("n_rows", n_rows, low=2) + check_integer("n_test", n_test, low=0)
    check_number("correlation_range", correlation_range, low=0)
    check_number("snr", snr, low=0, strict=True)
    check_memory(
        (24 * n_images + _BYTES_PER_PIXEL) * side**2,
        "This simulated regression",
        "Lower side, n_rows or n_test.",
    )
    rng = np.random.default_rng(seed)
    row, column = (np.indices((side, side)).reshape(2, -1) + 0.5) * 30 / side - 9
    inside = (row >= 0) & (row < 12) & (column >= 0) & (column < 12)
    coef = np.where(inside, np.where(column < np.where(row < 6, 3, 9), 1.0, -1.0), 0.0)
    X = _images(rng, n_rows, side, correlation_range)
    X = (X - X.mean(axis=0)) / (X.std(axis=0) * np.sqrt(n_rows))
    noise_variance = float(np.var(X @ coef, ddof=1) / snr)
    y = rng.normal(X @ coef, np.sqrt(noise_variance))
    X_test = _images(rng, n_test, side, correlation_range)
    y_test = rng.normal(X_test @ coef, np.sqrt(noise_variance))
    graph = Graph.lattice(side, side)
    return ImageRegression(X, y, X_test, y_test, coef, graph.regions(coef), noise_variance, graph)


def plant_route(
    graph: Graph,
    length: int = 60,
    width: int = 1,
    effect: float = -3.0,
    noise: float = 1.0,
    seed: int | None = None,
) -> PlantedSignal:
    """Shift the nodes along a route by ``effect``, as a parade does to a road network's traffic.

    The route is a shortest path of ``length`` edges (or the longest there is) from a random node
    of the largest component, with all nodes up to ``width`` edges from it. ``noise`` is the
    standard deviation. A part of the graph that the route cuts off has a label of its own.
    """
    check_integer("length", length, low=1)
    check_integer("width", width, low=0)
    rng = np.random.default_rng(seed)
    graph = replace(graph, edges_only=False)  # the values are in this graph's order
    adjacency, component = graph.adjacency(), graph.components()
    start = rng.choice(np.flatnonzero(component == np.bincount(component).argmax()))
    hops, previous = dijkstra(
        adjacency, indices=start, unweighted=True, limit=length, return_predecessors=True
    )
    path = [rng.choice(np.flatnonzero(hops == hops[np.isfinite(hops)].max()))]
    while path[-1] != start:
        path.append(previous[path[-1]])
    distance = dijkstra(adjacency, indices=path, unweighted=True, min_only=True)
    signal = np.where(distance <= width, effect, 0.0)
    return PlantedSignal(rng.normal(signal, noise), signal, graph.regions(signal), graph)


def simulate_regions(
    side: int = 64, n_regions: int = 12, noise: float = 0.5, seed: int | None = None
) -> PlantedSignal:
    """Draw a square image of Voronoi cells whose levels are shuffled and one apart."""
    size = check_integer("side", side, low=2) ** 2 + check_integer("n_regions", n_regions, low=1)
    check_memory(_BYTES_PER_PIXEL * size, "This simulated image", "Lower side or n_regions.")
    rng = np.random.default_rng(seed)
    pixels = np.indices((side, side)).reshape(2, -1).T + 0.5
    cell = KDTree(rng.uniform(0, side, (n_regions, 2))).query(pixels)[1]
    signal = (rng.permutation(n_regions) - n_regions // 2).astype(float)[cell]
    graph = Graph.lattice(side, side)
    return PlantedSignal(rng.normal(signal, noise), signal, graph.regions(signal), graph)


def _images(rng: np.random.Generator, n: int, side: int, correlation_range: float) -> np.ndarray:
    """The kernel is separable, so an autoregression along each axis gives it."""
    images = rng.normal(size=(n, side, side))
    if correlation_range > 0:
        rho = np.exp(-1 / correlation_range)
        for _ in range(2):
            images[:, 1:] *= np.sqrt(1 - rho**2)
            images = lfilter([1.0], [1.0, -rho], images, axis=1).swapaxes(1, 2)
    return images.reshape(n, side * side)
