"""Fits of the same data, ranked by how well they should predict."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from bscc_models._wording import listing
from bscc_models.errors import InputError
from bscc_models.validation import check_choice

# Vehtari, Gelman and Gabry's (2017) limits for trusting one observation's term.
_LARGEST_PARETO_K, _LARGEST_VARIANCE = 0.7, 0.4
_FEWEST_DRAWS = 25  # to fit a Pareto tail to a fifth of them


def compare(fits: Mapping[str, Any] | Sequence[Any], criterion: str = "loo") -> pd.DataFrame:
    """Rank Bayesian fits by their expected log predictive density (elpd), best first.

    Parameters
    ----------
    fits : dict or list of fitted estimators
        All of the same observations, on the same scale.
    criterion : {"loo", "waic"}
        Pareto-smoothed leave-one-out cross-validation, or WAIC.

    Returns
    -------
    DataFrame
        One row a fit: ``elpd`` and its standard error ``se``; ``p``, the effective number of
        parameters; ``elpd_diff``, how far it lies below the best, and that gap's standard error
        ``dse``; ``unreliable``, how many observations' terms fail their check; and ``caveat``.

    Notes
    -----
    Both criteria ask how well one more observation like these would be predicted, not which
    partition is true. Where each observation has a parameter of its own, as in clustering and
    denoising, many terms may be unreliable, and a graph learned from the data has already seen
    the observation that is left out.
    """
    check_choice("criterion", criterion, ("loo", "waic"))
    named = dict(fits) if isinstance(fits, Mapping) else {f"fit {k}": f for k, f in enumerate(fits)}
    if not named:
        raise InputError("There are no fits to compare.")
    if lacking := [name for name, fit in named.items() if not hasattr(fit, "log_likelihood")]:
        raise InputError(f"{listing(lacking)} has no posterior. Compare Bayesian estimators.")
    _check_same_data(named)
    terms = {name: _pointwise(fit.log_likelihood(), criterion) for name, fit in named.items()}
    if len({len(term) for term in terms.values()}) > 1:
        sizes = ", ".join(f"{name!r} has {len(term)}" for name, term in terms.items())
        raise InputError(f"The fits must be of the same observations, but {sizes}.")

    order = sorted(terms, key=lambda name: -terms[name]["elpd"].sum())
    rows = {}
    for name in order:
        term = terms[name]
        gap = terms[order[0]]["elpd"] - term["elpd"]
        row = {
            "elpd": term["elpd"].sum(),
            "se": _error_of_sum(term["elpd"]),
            "p": term["p"].sum(),
            "elpd_diff": gap.sum(),
            "dse": _error_of_sum(gap),
            "unreliable": int(term["unreliable"].sum()),
        }
        rows[name] = {**row, "caveat": _caveat(named[name], row, name == order[0], len(term))}
    return pd.DataFrame.from_dict(rows, orient="index")


def _check_same_data(fits: dict[str, Any]) -> None:
    observed = [
        np.concatenate([v.to_numpy().ravel() for v in idata["observed_data"].data_vars.values()])
        for idata in (getattr(fit, "idata_", None) for fit in fits.values())
        if idata is not None and "observed_data" in idata.children
    ]
    for other in observed[1:]:
        if other.shape == observed[0].shape and not np.allclose(other, observed[0], equal_nan=True):
            raise InputError("The fits must be of the same observations, but their data differ.")


def _pointwise(log_likelihood: xr.DataArray, criterion: str) -> pd.DataFrame:
    """Return each observation's elpd, its effective parameters, and whether it is unreliable."""
    values = log_likelihood.to_numpy().astype(float)
    values = values.reshape(*values.shape[:2], -1)
    values = values[..., ~(np.isnan(values) | (values == 0)).all(axis=(0, 1))]  # missing ones
    draws = values.reshape(-1, values.shape[-1])
    fit = logsumexp(draws, axis=0) - np.log(len(draws))
    if criterion == "waic":
        p = draws.var(axis=0)
        return pd.DataFrame({"elpd": fit - p, "p": p, "unreliable": p > _LARGEST_VARIANCE})

    if len(draws) < _FEWEST_DRAWS:
        raise InputError(
            f"LOO needs at least {_FEWEST_DRAWS} draws, and a fit has {len(draws)}. Raise "
            "num_samples, or use 'waic'."
        )

    import arviz_stats

    from bscc_models.posterior.idata import to_datatree

    tree = to_datatree({"total": values.sum(axis=2)}, log_likelihood={"y": values})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # its warnings become the `unreliable` column
        loo = arviz_stats.loo(tree, pointwise=True)
    elpd, k = np.asarray(loo.elpd_i), np.asarray(loo.pareto_k)
    return pd.DataFrame({"elpd": elpd, "p": fit - elpd, "unreliable": ~(k <= _LARGEST_PARETO_K)})


def _error_of_sum(terms: pd.Series) -> float:
    return float(np.sqrt(len(terms) * terms.var(ddof=0)))


def _caveat(fit: Any, row: dict[str, Any], is_best: bool, n: int) -> str:
    caveats = []
    if fit.diagnostics_ is None:
        caveats.append("its draws are from a variational approximation")
    elif not fit.diagnostics_.converged:
        caveats.append("its chains have not mixed")
    if row["unreliable"]:
        caveats.append(f"{row['unreliable']} of {n} terms are unreliable, so elpd is optimistic")
    if not is_best and row["elpd_diff"] < max(4, 2 * row["dse"]):
        caveats.append("not clearly worse than the best")
    return "; ".join(caveats)
