"""Fits of the same data, ranked by how well they should predict."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.special import logsumexp

from bscc_models.errors import InputError
from bscc_models.posterior.pointwise import untied
from bscc_models.validation import check_choice

# Vehtari, Gelman and Gabry's (2017) limits for trusting one observation's term.
_LARGEST_PARETO_K, _LARGEST_VARIANCE = 0.7, 0.4
_FEWEST_DRAWS = 25  # to fit a Pareto tail to a fifth of them


def compare(fits: Mapping[str, Any] | Sequence[Any], criterion: str = "loo") -> pd.DataFrame:
    """Rank Bayesian fits by their expected log predictive density (elpd), best first.

    Parameters
    ----------
    fits : dict or list
        Fitted estimators, or ArviZ's objects with a ``log_likelihood`` group, or the pointwise
        results of its ``loo`` or ``waic``. All are of the same observations, on the same scale.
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
    the observation that is left out. If a fit has ``groups_``, a whole unit is left out at a time,
    and scored by the mean of its rows' terms.
    """
    check_choice("criterion", criterion, ("loo", "waic"))
    named = dict(fits) if isinstance(fits, Mapping) else {f"fit {k}": f for k, f in enumerate(fits)}
    if not named:
        raise InputError("There are no fits to compare.")
    _check_same_data(named)
    units = [fit.groups_ for fit in named.values() if getattr(fit, "groups_", None) is not None]
    terms = {
        name: _terms(name, fit, criterion, next(iter(units), None)) for name, fit in named.items()
    }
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


def _group(fit: Any, name: str) -> xr.Dataset | None:
    """Return a group of an estimator's draws, of a DataTree or of an InferenceData."""
    idata = getattr(fit, "idata_", fit)
    if isinstance(idata, xr.DataTree):
        return idata[name].to_dataset() if name in idata.children else None
    return group if isinstance(group := getattr(idata, name, None), xr.Dataset) else None


def _check_same_data(fits: dict[str, Any]) -> None:
    groups = (_group(fit, "observed_data") for fit in fits.values())
    cells = (np.concatenate([v.to_numpy().ravel() for v in g.values()]) for g in groups if g)
    observed = [each[~np.isnan(each)] for each in cells]
    for other in observed[1:]:
        if other.shape == observed[0].shape and not np.allclose(other, observed[0]):
            raise InputError("The fits must be of the same observations, but their data differ.")


def _terms(name: str, fit: Any, criterion: str, units: np.ndarray | None) -> pd.DataFrame:
    """Return each observation's elpd, its effective parameters, and whether it is unreliable."""
    for field in ("elpd_i", "loo_i", "waic_i"):
        if getattr(fit, field, None) is not None:
            elpd, k = (np.ravel(a) for a in (getattr(fit, field), getattr(fit, "pareto_k", [])))
            p = next(getattr(fit, each) for each in ("p", "p_loo", "p_waic") if hasattr(fit, each))
            unreliable = k.astype(float) > _LARGEST_PARETO_K if k.size == elpd.size else False
            return pd.DataFrame({"elpd": elpd, "p": p / len(elpd), "unreliable": unreliable})
    values = _log_likelihood(name, fit)
    scored = ~(np.isnan(values) | (values == 0)).all(axis=(0, 1))  # the others are missing
    left_out = values = values[..., scored]
    if units is not None and len(units := units[units >= 0]) == values.shape[2]:
        members = sparse.csr_array((np.ones(len(units)), (np.arange(len(units)), units)))
        sizes, shape = np.bincount(units), (*values.shape[:2], -1)
        totals = (values.reshape(-1, len(units)) @ members).reshape(shape)
        values = totals / sizes
        left_out = totals / (1 + (sizes - 1) * getattr(fit, "group_correlation_", 0.0))
    return _pointwise(values, left_out, criterion)


def _log_likelihood(name: str, fit: Any) -> np.ndarray:
    if callable(getattr(fit, "log_likelihood", None)):
        parts = [fit.log_likelihood()]
    elif group := _group(fit, "log_likelihood"):
        parts = [each.transpose("chain", "draw", ...) for each in group.values()]
    else:
        raise InputError(
            f"{name!r} has no posterior with a pointwise log-likelihood. Compare Bayesian "
            "estimators, or ArviZ's objects that have the group log_likelihood."
        )
    return np.concatenate([a.to_numpy().reshape(*a.shape[:2], -1) for a in parts], 2, dtype=float)


def _pointwise(values: np.ndarray, left_out: np.ndarray, criterion: str) -> pd.DataFrame:
    """Score the (chain, draw, n) ``values`` as if the terms ``left_out`` were not in the fit."""
    draws, removed = (each.reshape(-1, each.shape[-1]) for each in (values, left_out))
    fit = logsumexp(draws, axis=0) - np.log(len(draws))
    if criterion == "waic":
        p = np.mean((draws - draws.mean(axis=0)) * (removed - removed.mean(axis=0)), axis=0)
        return pd.DataFrame({"elpd": fit - p, "p": p, "unreliable": p > _LARGEST_VARIANCE})
    if len(draws) < _FEWEST_DRAWS:
        raise InputError(
            f"LOO needs at least {_FEWEST_DRAWS} draws, and a fit has {len(draws)}. Raise "
            "num_samples, or use 'waic'."
        )

    from arviz_stats.base import array_stats

    with np.errstate(all="ignore"):
        log_weights, k = array_stats.psislw(untied(removed[None])[0].T)
    elpd = logsumexp(log_weights.T + draws, axis=0)
    return pd.DataFrame({"elpd": elpd, "p": fit - elpd, "unreliable": ~(k <= _LARGEST_PARETO_K)})


def _error_of_sum(terms: pd.Series) -> float:
    return float(np.sqrt(len(terms) * terms.var(ddof=0)))


def _caveat(fit: Any, row: dict[str, Any], is_best: bool, n: int) -> str:
    caveats = []
    diagnostics: Any = getattr(fit, "diagnostics_", False)
    if diagnostics is None:
        caveats.append("its draws are from a variational approximation")
    elif diagnostics and not diagnostics.converged:
        caveats.append("its chains have not mixed")
    if row["unreliable"]:
        caveats.append(f"{row['unreliable']} of {n} terms are unreliable, so elpd is optimistic")
    if not is_best and row["elpd_diff"] < max(4, 2 * row["dse"]):
        caveats.append("not clearly worse than the best")
    return "; ".join(caveats)
