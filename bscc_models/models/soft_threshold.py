"""The soft-thresholded Gaussian process (after Kang, Reich and Staicu, 2018)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy as jsp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from bscc_models.inputs.frames import columns_of
from bscc_models.models.arguments import as_floats, as_matrix
from bscc_models.models.calls import also_takes
from bscc_models.models.field import choose_knots, field_basis, place_columns
from bscc_models.models.sites import observe, sample_array


class FieldRegression(NamedTuple):
    """The model's arrays as one pytree, which is what `samplers.NUTSKernel` takes.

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


def _unpack(problem: FieldRegression) -> dict[str, Any]:
    return {"graph": None, **problem._asdict()}


@also_takes(FieldRegression, _unpack)
def soft_thresholded_gp(
    X: Any,
    graph: Any,
    y: Any = None,
    *,
    n_knots: int | None = None,
    basis: Any = None,
    largest_threshold: Any = 5.0,
    coef_spread: Any = 5.0,
    noise_scale: Any = 1.0,
    intercept_scale: Any = 1.0,
    weights: Any = None,
) -> None:
    """Regress on coefficients β = scale · sign(g) · max(|g| - threshold, 0), g a smooth field.

    NUTS samples it. It may also be called as ``soft_thresholded_gp(problem)``.

    Parameters
    ----------
    X : (n, p)
        The default priors suit columns of variance 1/p, and a y of unit variance.
    graph : graph or (p, d) array
        Where the columns lie: a chain, a lattice, a graph with coordinates, or the coordinates.
    y : (n,), optional
        NaN where missing. Without it the model simulates.
    n_knots : int, optional
        Along the longest axis.
    basis : (p, knots), optional
        What turns independent normals into g, in place of the graph's; see `field_basis`.
    largest_threshold, coef_spread, noise_scale, intercept_scale
        ``threshold`` is uniform up to the first, ``coef_scale`` and ``sigma`` are half-normal of
        the next two scales, and the intercept is normal; a scale of 0 leaves it out.
    weights : (n,), optional
        A row of weight w counts as w rows.
    """
    names, X = columns_of(X), as_matrix("X", X)
    if basis is None:
        points = place_columns(graph, X.shape[1], names)[1]
        basis = field_basis(points, choose_knots(points, n_knots))

    with numpyro.plate("knot", basis.shape[1]):
        field = as_floats(basis) @ sample_array("knot_value", dist.Normal())
    threshold = sample_array("threshold", dist.Uniform(0.0, largest_threshold))
    scale = sample_array("coef_scale", dist.HalfNormal(coef_spread))
    sigma = sample_array("sigma", dist.HalfNormal(noise_scale))
    level = intercept_scale * sample_array("unit_intercept", dist.Normal())
    with numpyro.plate("column", X.shape[1]):
        beyond = field - jnp.clip(field, -threshold, threshold)
        coef = numpyro.deterministic("coef", scale * beyond)
    with (
        numpyro.plate("row", len(X)),
        numpyro.handlers.scale(scale=1.0 if weights is None else weights),
    ):
        observe("y", dist.Normal(level + X @ coef, sigma), y)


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
