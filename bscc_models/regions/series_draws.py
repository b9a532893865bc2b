"""A series' draws on the user's scale, and what they show."""

import numpy as np
import xarray as xr

from bscc_models.posterior.idata import pooled
from bscc_models.regions.route import Observations, Parts, Sampled
from bscc_models.regions.series_problem import Prepared
from bscc_models.regions.series_season import wave_columns
from samplers.runner import Chains
from samplers.series.laws import LURCH_RATIOS, LURCH_STEPS, correlation

_SURE = 0.9  # the probability at which a feature is reported
_AXES = {
    "node": ("labels", "smooth", "outlier_grade", "lurch_grade", "place", "season_columns"),
    "cluster": ("cluster_value", "cluster_slope", "cluster_variance", "cluster_middle"),
    "covariate": ("covariate_coef",),
    "season_column": ("season_coef", "season_columns"),
    "source": ("mixing",),
    "wave": ("period",),
}
_SHARED = ("labels", "n_clusters", "cluster_middle", "place", "season_columns", "period")


def on_users_scale(chains: Chains, series: Prepared, data: Observations) -> Sampled:
    """Strip the padding, undo the standardisation, and put the axis of signals last, if any."""
    (n_nodes, n_columns), n_covariates = series.columns.shape, len(series.covariate_scales)
    unit = np.array([each.unit for each in series.readings])
    loadings = unit[:, None] * series.mixing
    offset = np.array([each.center for each in series.readings]) - data.reference
    labels, counts = (
        chains.draws.pop("labels")[..., :n_nodes].copy(),
        chains.draws.pop("n_clusters"),
    )
    drawn = {name: np.moveaxis(value, 2, -1) for name, value in chains.draws.items()}
    most = int(counts.max())
    sizes = np.apply_along_axis(np.bincount, 2, labels, minlength=most)
    squared = unit**2 * series.typical_exposure
    variance = drawn["variance"][:, :, :most] * squared
    rho = np.asarray(correlation(drawn["memory"]))
    draws = {
        "labels": labels,
        "n_clusters": counts,
        "cluster_value": offset + drawn["level"][:, :, :most] @ loadings,
        "cluster_slope": drawn["slope"][:, :, :most] @ loadings,
        "cluster_variance": variance,
        "cluster_middle": sizes.cumsum(axis=2) - (sizes + 1) / 2,
        "sigma2": _innovation_variance(labels, variance, rho, drawn["lurch_grade"])
        @ series.mixing**2,
        "tau": drawn["tau"],
        "baseline": data.reference + offset + drawn["baseline"] @ loadings,
        "rho": rho,
        "smooth": drawn["smooth"][:, :, :n_nodes] @ (loadings / unit).astype(np.float32),
        "smooth_period": 2 * np.pi * np.exp(-drawn["log_frequency"]),
        "outlier_rate": drawn["outlier_rate"],
        "outlier_grade": drawn["outlier_grade"][:, :, :n_nodes].copy(),
        "lurch_ratio": LURCH_RATIOS[drawn["lurch_ratio"]],
        "lurch_grade": drawn["lurch_grade"][:, :, :n_nodes].copy(),
    }
    constants = {"place": np.arange(n_nodes), "smooth_unit": unit}
    coef = drawn["coef"][:, :, :n_columns] @ loadings
    if n_covariates:
        draws["covariate_coef"] = coef[:, :, :n_covariates] / series.covariate_scales[:, None]
    if series.waves:
        draws["season_coef"] = coef[:, :, n_covariates:]
        constants["season_columns"] = series.columns[:, n_covariates:]
        constants["period"] = 1 / np.array([wave.frequency for wave in series.waves])

    if np.count_nonzero(series.mixing) > len(unit):
        constants["mixing"] = series.mixing

    filled = np.column_stack([each.filled for each in series.readings])
    odd = (draws["outlier_grade"] > 0) & ~np.isnan(data.y).reshape(filled.shape)
    outliers = (odd | filled).any(axis=3).mean(axis=(0, 1))
    dims = {}
    for group in (draws, constants):
        for name in group:
            dims[name] = [axis for axis, names in _AXES.items() if name in names]
            if name not in _SHARED and data.y.ndim == 2:
                dims[name].append("signal")
            elif name not in _SHARED:
                group[name] = group[name][..., 0]
    return Sampled(draws, chains.stats, constants, dims, outliers, watch=("sigma2",))


def describe(sampled: Sampled, series: Prepared) -> Sampled:
    """Add what the draws show beyond independent noise about levels."""
    draws, n_signals = sampled.draws, len(series.readings)

    def by_draw(name: str) -> np.ndarray:
        return draws[name].reshape(draws["n_clusters"].size, -1, n_signals)

    def sure(holds: np.ndarray) -> bool:
        return bool(holds.any(axis=(1, 2)).mean() > _SURE)

    labels = draws["labels"].reshape(draws["n_clusters"].size, -1)
    used = (np.arange(by_draw("cluster_slope").shape[1]) <= labels[:, -1:])[..., None]
    variance = np.ma.masked_array(by_draw("cluster_variance"), ~used.repeat(n_signals, axis=2))
    correlated = sure(by_draw("rho") > 0.1)
    smooth, sloped = by_draw("smooth")[:, :1] != 0, used & (by_draw("cluster_slope") != 0)
    shown = {
        "noise that is correlated from node to node": correlated,
        "sudden lurches in that noise": correlated and sure(by_draw("lurch_ratio") > 0.02),
        "trends within regions": sure(sloped),
        "more noise in some regions than in others": sure(
            np.asarray(variance > 2 * variance.min(axis=1, keepdims=True)) & used
        ),
        "a smooth background": sure(smooth),
        "a trend": not (sure(smooth) or sure(sloped)) and sure(smooth | sloped),
        "outliers": bool((sampled.outliers > 0.5).any()),
        "rounded values": any(each.rounding for each in series.readings),
        "runs of one value": any(each.stuck for each in series.readings),
    }
    if series.waves and (period := _main_period(by_draw("season_coef"), series)):
        shown[f"a season of {period:.3g} nodes" if period < 1e3 else "a long season"] = True
    features = tuple(words for words, holds in shown.items() if holds)
    return sampled._replace(features=features, correlated=correlated)


def parts(idata: xr.DataTree, nodes: slice | np.ndarray) -> Parts:
    """Return the draws of some nodes' regions, and of their smooth and seasonal background."""
    constants = idata["constant_data"]
    labels = pooled(idata, "labels")[:, nodes]
    rows = np.arange(len(labels))[:, None]
    level, slope, middle = (
        pooled(idata, f"cluster_{name}")[rows, labels] for name in ("value", "slope", "middle")
    )
    along = constants["place"].to_numpy()[nodes] - middle
    background = pooled(idata, "smooth")[:, nodes] * constants["smooth_unit"].to_numpy().ravel()
    if "season_columns" in constants:
        columns, coef = constants["season_columns"].to_numpy()[nodes], pooled(idata, "season_coef")
        background = background + (columns @ coef if coef.ndim == 3 else coef @ columns.T)
    return Parts(level + slope * (along[..., None] if level.ndim == 3 else along), background)


def _innovation_variance(
    labels: np.ndarray, variance: np.ndarray, rho: np.ndarray, lurch: np.ndarray
) -> np.ndarray:
    """Return the mean over nodes of the variance that joins the noise, (chain, draw, signal)."""
    means, signals = np.empty(rho.shape), np.arange(rho.shape[-1])
    for draw in np.ndindex(labels.shape[:2]):
        fresh = (1 - rho[draw] ** (2 * LURCH_STEPS[:, None])) / (1 - rho[draw] ** 2)
        factors = fresh[lurch[draw][: labels.shape[2]], signals]
        factors[np.diff(labels[draw], prepend=-1) > 0] = 1
        means[draw] = (variance[draw][labels[draw]] * factors).mean(axis=0)
    return means


def _main_period(coef: np.ndarray, series: Prepared) -> float | None:
    """Return the period of the largest wave, if any coefficient is clearly not 0."""
    mean, spread = coef.mean(axis=0), coef.std(axis=0)
    clear = np.abs(mean) > 3 * spread
    if not clear.any():
        return None
    widths = [wave_columns([wave], 1).shape[1] for wave in series.waves]
    sizes = np.bincount(np.repeat(range(len(widths)), widths), (clear * mean**2).sum(axis=1))
    return 1 / series.waves[int(sizes.argmax())].frequency
