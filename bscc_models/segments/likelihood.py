"""The fitted rows' likelihood under each draw."""

import numpy as np
import xarray as xr
from scipy import stats
from scipy.special import log_expit


def row_predictors(idata: xr.DataTree, nodes: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    """Return η for the fitted rows, of shape (chain, draw, row)."""
    coef = idata["posterior"]["coef"].to_numpy()
    eta = coef[:, :, nodes, 0]
    for term, column in enumerate(covariates.T, start=1):
        eta += coef[:, :, nodes, term] * column
    return eta


def pointwise_log_likelihood(idata: xr.DataTree, family: str, eta: np.ndarray) -> np.ndarray:
    """Return each row's log-likelihood at each draw."""
    y, posterior = idata["observed_data"]["y"].to_numpy(), idata["posterior"]
    if family == "logistic":
        values = log_expit((2 * y - 1) * eta)
    elif family == "poisson":
        values = stats.poisson.logpmf(y, np.exp(eta))
    else:
        values = stats.norm.logpdf(y, eta, np.sqrt(posterior["sigma2"].to_numpy())[..., None])
    return values


def some_draws(idata: xr.DataTree, picked: np.ndarray) -> xr.DataTree:
    """Return as one chain the draws at these places in the chains laid end to end."""
    posterior = idata["posterior"].to_dataset()
    places = zip(("chain", "draw"), np.divmod(picked, posterior.sizes["draw"]), strict=True)
    at = {axis: xr.Variable(("chain", "draw"), index[None]) for axis, index in places}
    groups = {"posterior": posterior.drop_vars(list(at)).isel(at)}
    return xr.DataTree.from_dict(groups | {"observed_data": idata["observed_data"].to_dataset()})
