"""Normalised cuts of a graph weighted by how firmly its edges are fused."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse

_DENSE_ROWS = 400
_TELEPORT = 1e-4  # a trace of the complete graph, so that no row has degree 0
_SPARE_VECTORS = 4
_FILTER_DEGREE = 24
_PSEUDO_EDGES = 0.1  # added to each cut, so that an empty one is not infinitely good


def affinity(strength: np.ndarray) -> np.ndarray:
    """Map precisions to (0, 1): w / (1 + w) is how far an edge pulls a lone row to its neighbour.

    The 1 is kept within 1 to 30 times the median. Outside that range, either nearly all edges
    would saturate, or none would and the few between near-copies would decide the cut.
    """
    median = float(np.median(strength))
    return strength / (strength + min(max(1.0, median), 30 * median))


def embed(
    weights: sparse.csr_array, size: int, start: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the normalised Laplacian's lowest eigenvalues, and their vectors as (n, size).

    ``start`` holds the vectors of a similar graph, which shortens the search.
    """
    n, degrees = weights.shape[0], weights.sum(axis=1)
    extra = _TELEPORT * degrees.mean()
    inverse_root = 1 / np.sqrt(degrees + extra)
    walk = (sparse.diags_array(inverse_root) @ weights @ sparse.diags_array(inverse_root)).tocsr()
    jump = inverse_root * np.sqrt(extra / n)
    if n <= max(_DENSE_ROWS, 4 * size):
        matrix = walk.toarray() + np.outer(jump, jump)
        values, vectors = linalg.eigh(matrix, subset_by_index=(n - size, n - 1))
        return 1 - values[::-1], vectors[:, ::-1]

    # Chebyshev-filtered subspace iteration. Unlike Lanczos it finds repeated eigenvalues, which
    # are the rule here: there is one for each well-separated cluster.
    def multiply(block: np.ndarray) -> np.ndarray:
        return walk @ block + np.outer(jump, jump @ block)

    block = np.random.default_rng(0).normal(size=(n, size + _SPARE_VECTORS))
    if start is not None:
        block[:, :size] = start
    for _ in range(40):
        block = linalg.qr(block, mode="economic", check_finite=False)[0]
        image = multiply(block)
        values, rotation = np.linalg.eigh(-block.T @ image)
        values, block, image = -values, block @ rotation, image @ rotation
        errors = np.linalg.norm(image - block * values, axis=0)[:size]
        if (errors < 0.05 * (1 - values[:size]) + 0.002 * (1 - values[-1])).all():
            break
        middle, radius = (max(values[-1], 0.5) - 1) / 2, (max(values[-1], 0.5) + 1) / 2
        before, block = block, (image - middle * block) / radius
        for _ in range(_FILTER_DEGREE - 1):
            before, block = block, (multiply(block) - middle * block) * (2 / radius) - before
    else:
        block = linalg.qr(block, mode="economic")[0]
    return 1 - values[:size], block[:, :size]


def assign(vectors: np.ndarray, labels: np.ndarray | None = None) -> np.ndarray:
    """Turn K eigenvectors into K labels by k-means on their directions.

    It starts from ``labels`` if given, which keeps their numbering, and otherwise from the
    pivoted-QR rule of Damle, Minden and Ying (2019), which needs no random restarts.
    """
    size = vectors.shape[1]
    if labels is None:
        pivots = linalg.qr(vectors.T, mode="r", pivoting=True)[1][:size]
        labels = np.abs(vectors @ linalg.polar(vectors[pivots].T)[0]).argmax(axis=1)
        labels[pivots] = np.arange(size)
    directions = vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)
    for _ in range(30):
        members = indicators(labels, size)
        means = members.T @ directions / np.maximum(members.sum(axis=0), 1)[:, None]
        moved = np.argmax(directions @ means.T - (means**2).sum(axis=1) / 2, axis=1)
        if (moved == labels).all() or len(np.unique(moved)) < size:
            break
        labels = moved
    return labels


def indicators(labels: np.ndarray, size: int) -> np.ndarray:
    """Return the (n, size) array with a 1 in each row's cluster."""
    return (labels[:, None] == np.arange(size)).astype(float)


def separations(weights: sparse.csr_array, counts: Sequence[int]) -> dict[int, float]:
    """Score the cut into each number of clusters: connection within, over leakage between.

    Eigenvalue K + 1 bounds how easily any of K clusters can be split further, and the leakage is
    the mean share of a cluster's weight that leaves it. Real clusters score above about 1.
    """
    n, edges = weights.shape[0], weights.tocoo()
    values, vectors = embed(weights, min(max(counts) + 1, n))
    scores = {}
    for count in counts:
        labels = assign(vectors[:, :count])
        own = labels[edges.row]
        volumes = np.bincount(own, edges.data, count)
        leaving = np.bincount(own, edges.data * (own != labels[edges.col]), count)
        pseudo = _PSEUDO_EDGES * edges.data.mean()
        leakage = np.mean((leaving + pseudo) / (volumes + pseudo))
        scores[count] = float(values[min(count, n - 1)] / leakage)
    return scores
