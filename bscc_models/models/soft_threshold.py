"""The soft-thresholded Gaussian process (after Kang, Reich and Staicu, 2018)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy as jsp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist

from bscc_models.graphs.graph import Graph

_KNOT_CORRELATION = 0.99
_KERNEL_REACH = 3.0  # in knot spacings


class FieldRegression(NamedTuple):
    """The model's one argument.

    Attributes
    ----------
    X, y : (n, p), (n,)
        The priors suit a y of unit variance and columns of variance 1/p.
    basis : (p, n_knots)
        Rows of unit norm; see `field_basis`.
    intercept_scale : scalar
        The prior standard deviation of the intercept; 0 leaves it out.
    """

    X: Array | np.ndarray
    y: Array | np.ndarray
    basis: Array | np.ndarray
    intercept_scale: float | Array = 1.0


def soft_thresholded_gp(problem: FieldRegression) -> None:
    """Regress on coefficients β = scale · sign(g) · max(|g| - threshold, 0), g a smooth field."""
    X, y, basis, intercept_scale = problem
    with numpyro.plate("knot", basis.shape[1]):
        field = basis @ numpyro.sample("knot_value", dist.Normal())
    threshold = numpyro.sample("threshold", dist.Uniform(0.0, 5.0))
    scale = numpyro.sample("coef_scale", dist.HalfNormal(5.0))
    sigma = numpyro.sample("sigma", dist.HalfNormal(1.0))
    level = intercept_scale * numpyro.sample("unit_intercept", dist.Normal())
    coef = numpyro.deterministic("coef", scale * (field - jnp.clip(field, -threshold, threshold)))
    with numpyro.plate("row", len(X)):
        numpyro.sample("y", dist.Normal(level + X @ coef, sigma), obs=y)


def ridge_start(key: Array, problem: FieldRegression) -> dict[str, Array]:
    """Draw a start near the fit without a threshold.

    Where the threshold hides the whole field the likelihood is flat, and a chain that starts
    there may never find the signal.
    """
    threshold_key, knot_key = jax.random.split(key)
    design = 2 * jnp.asarray(problem.X) @ problem.basis  # in units of a noise of 1/2
    factor = jnp.linalg.cholesky(design.T @ design + jnp.eye(design.shape[1]))
    whitened = jsp.linalg.solve_triangular(factor, 2 * problem.y @ design, lower=True)
    whitened += jax.random.normal(knot_key, whitened.shape)
    return {
        "knot_value": jsp.linalg.solve_triangular(factor, whitened, lower=True, trans=1),
        "threshold": jax.random.uniform(threshold_key, minval=0.05, maxval=0.5),
        "coef_scale": jnp.ones(()),
        "sigma": jnp.full((), 0.5),
        "unit_intercept": jnp.zeros(()),
    }


def knot_grid(coordinates: np.ndarray, n_knots: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the points (p, d) in units of the knots' spacing, and the knots along each axis.

    The longest axis has ``n_knots`` knots, and the others as many as cover them.
    """
    shifted = coordinates - coordinates.min(axis=0)
    points = shifted * (n_knots - 1) / (shifted.max() or 1.0)
    return points, np.maximum(np.ceil(points.max(axis=0) - 1e-9).astype(int) + 1, 1)


def field_basis(coordinates: np.ndarray, n_knots: int) -> np.ndarray:
    """Return the matrix that turns independent normals into a field of unit variance.

    The field is a Gaussian kernel, one knot spacing wide and cut at three, over a grid of knots
    with a conditionally autoregressive prior.
    """
    points, counts = knot_grid(coordinates, n_knots)
    knots = np.indices(counts.tolist()).reshape(len(counts), -1).T
    distance = cdist(points, knots + (points.max(axis=0) - counts + 1) / 2)
    kernel = np.exp(-(distance**2) / 2) * (distance < _KERNEL_REACH)
    adjacency = Graph.lattice(*counts).adjacency().toarray()
    precision = np.diag(np.maximum(adjacency.sum(axis=1), 1)) - _KNOT_CORRELATION * adjacency
    basis = solve_triangular(cholesky(precision, lower=True), kernel.T, lower=True).T
    return basis / np.linalg.norm(basis, axis=1, keepdims=True)
