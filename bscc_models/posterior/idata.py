"""Draws in ArviZ's layout."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bscc_models import __version__
from bscc_models.errors import NumericalError

Arrays = Mapping[str, Any]


def to_datatree(
    posterior: Arrays,
    *,
    sample_stats: Arrays | None = None,
    log_likelihood: Arrays | None = None,
    posterior_predictive: Arrays | None = None,
    observed_data: Arrays | None = None,
    constant_data: Arrays | None = None,
    dims: Mapping[str, Sequence[str]] | None = None,
    coords: Arrays | None = None,
) -> xr.DataTree:
    """Gather draws into a ``DataTree`` that ArviZ reads.

    Parameters
    ----------
    posterior, sample_stats, log_likelihood, posterior_predictive : dict of arrays
        Each of shape (chain, draw, ...), such as the ``draws`` and ``stats`` of ``run_chains``.
    observed_data, constant_data : dict of arrays
    dims : dict
        The names of each variable's axes after chain and draw, such as
        ``{"coef": ["feature"]}``. Other axes are called ``<variable>_dim_<k>``.
    coords : dict
        The labels along named axes, such as ``{"feature": names}``.

    Raises
    ------
    NumericalError
        If a draw is NaN.
    """
    for name, draws in posterior.items():
        if len(bad := np.argwhere(np.isnan(draws))):
            raise NumericalError(
                f"The draws of {name} are NaN from draw {bad[0, 1]} of chain {bad[0, 0]}. "
                "Look for extreme values in the data, or rescale it."
            )

    def dataset(arrays: Arrays, leading: tuple[str, ...]) -> xr.Dataset:
        variables = {}
        for name, array in arrays.items():
            unnamed = [f"{name}_dim_{k}" for k in range(np.ndim(array) - len(leading))]
            named = list((dims or {}).get(name, ()))[: len(unnamed)]
            variables[name] = ((*leading, *named, *unnamed[len(named) :]), np.asarray(array))
        data = xr.Dataset(variables)
        data.attrs = {"inference_library": "bscc-models", "inference_library_version": __version__}
        labels = {
            dim: np.asarray((coords or {}).get(str(dim), range(size)))
            for dim, size in data.sizes.items()
        }
        return data.assign_coords(labels)

    sampled = {
        "posterior": posterior,
        "sample_stats": sample_stats,
        "log_likelihood": log_likelihood,
        "posterior_predictive": posterior_predictive,
    }
    groups = {name: dataset(group, ("chain", "draw")) for name, group in sampled.items() if group}
    fixed = {"observed_data": observed_data, "constant_data": constant_data}
    groups |= {name: dataset(group, ()) for name, group in fixed.items() if group}
    return xr.DataTree.from_dict(groups)


def pooled(idata: xr.DataTree, name: str) -> np.ndarray:
    """Return a posterior variable with its chains end to end, of shape (chain · draw, ...)."""
    draws = idata["posterior"][name].to_numpy()
    return draws.reshape(draws.shape[0] * draws.shape[1], *draws.shape[2:])


def per_draw(
    idata: xr.DataTree, values: np.ndarray, name: str, axis: str, labels: Any
) -> xr.DataArray:
    """Label values that have one row for each pooled draw, as (chain, draw, ``axis``).

    A third axis of the values is the posterior's ``signal``.
    """
    posterior = idata["posterior"]
    coords = {"chain": posterior["chain"], "draw": posterior["draw"], axis: np.asarray(labels)}
    if values.ndim > 2:
        coords["signal"] = posterior["signal"]
    shaped = values.reshape(posterior.sizes["chain"], posterior.sizes["draw"], *values.shape[1:])
    return xr.DataArray(shaped, coords, tuple(coords), name)
