"""The mode of a clustering problem's posterior over its precisions: ``method="map"``."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bscc_models.clustering.models.pilot import NO_SHRINKAGE
from bscc_models.clustering.models.spectrum import Analysis, Leverages, spectrum
from bscc_models.graphs.graph import Graph
from samplers.clustering import ClusteringProblem, Factors
from samplers.clustering.state import LARGEST_PRECISION
from samplers.scales import ScalePrior
from samplers.scales.elementwise import in_blocks

EM_STEPS = 10


class Mode(NamedTuple):
    """The edges' precisions (weights included), and the centres' mean and σ² given them."""

    edge_strength: np.ndarray
    centers: np.ndarray
    sigma2: float


def find_mode(
    problem: ClusteringProblem, graph: Graph, steps: int, spectrum: Analysis = spectrum
) -> Mode:
    """Make EM steps from the reference values, with the centres as the missing data."""
    X, edges, features = np.asarray(problem.X), problem.edges, problem.features
    w, v = np.asarray(edges.weight**2 * edges.reference), np.full(X.shape[1], NO_SHRINKAGE)
    freedom = problem.noise_freedom + problem.total_exponent()
    if features is not None:
        v = np.asarray(features.weight**2 * features.reference)
    for step in range(steps + 1):
        laplacian = spectrum(X, graph, w)
        centers = laplacian.centers(v)
        sigma2 = float((problem.noise_squares + (X * (X - centers)).sum()) / freedom)
        if step == steps:
            break
        across, within = laplacian.edge_leverages(v), laplacian.column_leverages(v)
        w = _maximized(edges, w, graph.squared_gaps(centers) / sigma2, across)
        if features is not None:
            v = _maximized(features, v, (centers**2).sum(axis=0) / sigma2, within)
    return Mode(w, centers, sigma2)


def _maximized(
    factors: Factors, strength: np.ndarray, squares: np.ndarray, leverages: Leverages
) -> np.ndarray:
    """The expected squared norm is that of the mean plus the posterior's share of the leverage."""
    expected = squares + np.maximum(leverages.prior - leverages.determined, 0) / strength
    best = in_blocks(_bisect, factors.prior, factors.exponent, factors.weight, expected, strength)
    return np.clip(best, NO_SHRINKAGE, LARGEST_PRECISION)


@jax.jit
def _bisect(
    prior: ScalePrior, q: jax.Array, weight: jax.Array, squares: jax.Array, strength: jax.Array
) -> jax.Array:
    """Maximise each factor's objective, which is concave in log w, by the sign of its slope."""

    def objective(log_strength: jax.Array) -> jax.Array:
        log_w = log_strength - 2 * jnp.log(weight)
        factor = (q * log_w - jnp.exp(log_strength) * squares) / 2
        return (factor + prior.log_density(log_w, q)).sum()

    def halve(step: jax.Array, point: jax.Array) -> jax.Array:
        return point + jnp.sign(jax.grad(objective)(point)) * 4 * 0.5**step

    return jnp.exp(jax.lax.fori_loop(0, 14, halve, jnp.log(strength)))
