"""The empirical-Bayes pilot: the precisions that maximise the exact marginal posterior.

With the centres integrated out, column j is N(0, σ² (I + (L + v_j I)⁻¹)). The precisions have
horseshoe priors of unit scale, and the mode is taken in their logarithms.
"""

from typing import NamedTuple

import numpy as np

from bscc_models.clustering.models.spectrum import Analysis, Spectrum, spectrum
from bscc_models.graphs.graph import Graph

NOISE_FREEDOM = 1.0  # ν₀
NOISE_SHARE = 0.01  # η₀, as a share of the table's mean square
NO_SHRINKAGE = 1e-7  # stands in for v = 0, where L + v I is singular
_STEPS = 6
_COLUMN_GRID = np.exp(np.linspace(-16, 12, 113))


class Pilot(NamedTuple):
    """Reference values for one graph.

    Attributes
    ----------
    edge_strength, edge_exponent : (n_edges,)
        The precision on each edge, weight included, and the edge's leverage q.
    feature_strength, feature_exponent : (p,)
        Likewise for each column; its leverage is r. Σq + Σr = n p.
    """

    edge_strength: np.ndarray
    edge_exponent: np.ndarray
    feature_strength: np.ndarray
    feature_exponent: np.ndarray


def fit_pilot(
    X: np.ndarray, graph: Graph, feature_weights: np.ndarray | None, spectrum: Analysis = spectrum
) -> Pilot:
    """Fit centred columns on a graph; ``feature_weights`` of None means no column shrinkage."""
    prior_strength = graph.weights**2
    w, sigma2 = prior_strength, float(np.mean(X**2)) / 2
    for step in range(_STEPS + 1):
        laplacian = spectrum(X, graph, w)
        v, sigma2 = _best_columns(laplacian, X, feature_weights, sigma2)
        if step == _STEPS:
            break
        # MacKay's fixed point, with the horseshoe's gradient split between the two sides.
        gaps = graph.squared_gaps(laplacian.centers(v)) / sigma2
        w = (laplacian.edge_leverages(v).determined + 1) / (gaps + 2 / (prior_strength + w))
    q, r = laplacian.exponents(v)
    return Pilot(w, q, v, r)


def _best_columns(
    laplacian: Spectrum, X: np.ndarray, weights: np.ndarray | None, sigma2: float
) -> tuple[np.ndarray, float]:
    """Alternate a grid search for each v_j with the closed form for σ²."""
    grid = np.array([NO_SHRINKAGE]) if weights is None else _COLUMN_GRID
    own = grid / (np.ones(X.shape[1]) if weights is None else weights**2)[:, None]
    fixed = laplacian.log_evidence(grid) + np.log(own) / 2 - np.log1p(own)
    squares, columns = laplacian.squares(grid), np.arange(X.shape[1])
    for _ in range(5):
        best = np.argmax(fixed - squares / (2 * sigma2), axis=1)
        total = NOISE_SHARE * np.mean(X**2) + squares[columns, best].sum()
        sigma2 = float(total / (NOISE_FREEDOM + X.size))
    return grid[best], sigma2
