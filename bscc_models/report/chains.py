"""Pictures of the sampler's chains and of the model's fit to the data."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.stats import rankdata

from bscc_models.errors import InputError
from bscc_models.report.style import ACCENT, INK, axes, label_colors, literal

_MOST_ENTRIES = 500  # of a vector, evenly spaced


def plot_trace(model: Any, name: str = "sigma2", ax: Axes | None = None) -> Axes:
    """Draw each chain's draws of a variable (of a vector, its mean) in order."""
    ax = axes(ax)
    draws, label = _series(model, name)
    step = max(1, draws.shape[1] // 1000)
    for chain, values in enumerate(draws):
        at = np.arange(0, len(values), step)
        ax.plot(at, values[at], color=label_colors(chain), linewidth=0.6, alpha=0.75)
    if draws.min() > 0 and draws.max() > 100 * draws.min():
        ax.set_yscale("log")
    ax.set_title(label, loc="left")
    ax.set(xlabel="draw")
    return ax


def plot_rank(model: Any, name: str = "sigma2", ax: Axes | None = None) -> Axes:
    """Draw each chain's histogram of ranks among all draws. Mixed chains give flat ones."""
    ax = axes(ax)
    draws, label = _series(model, name)
    # Ties are broken at random, or a count that mixes well would give spikes.
    shuffle = np.random.default_rng(0).permutation(draws.size)
    ranks = np.empty(draws.size)
    ranks[shuffle] = rankdata(draws.ravel()[shuffle], method="ordinal")
    bins = np.linspace(0.5, draws.size + 0.5, 21)
    counts = np.array([np.histogram(chain, bins)[0] for chain in ranks.reshape(draws.shape)])
    scale = 0.9 / counts.max()
    for chain, heights in enumerate(counts):
        color = label_colors(chain)
        ax.stairs(chain + scale * heights, bins, baseline=chain, fill=True, color=color, alpha=0.8)
        ax.axhline(chain + scale * heights.mean(), color=INK, linewidth=0.6, linestyle="--")
    ax.set_yticks(np.arange(len(counts)) + 0.4, [str(chain) for chain in range(len(counts))])
    ax.set(xlabel=f"rank of {label}", ylabel="chain")
    return ax


def plot_predictive_check(
    observed: np.ndarray, replicated: np.ndarray, ax: Axes | None = None
) -> Axes:
    """Compare the distribution of the observed values with that of simulated ones.

    Parameters
    ----------
    observed : ndarray of shape (...)
        NaN where missing.
    replicated : ndarray of shape (n_replicates, ...)
    """
    ax = axes(ax)
    seen = np.isfinite(observed)
    values, copies = np.asarray(observed)[seen], np.asarray(replicated)[:, seen]
    low, high = np.quantile(np.append(copies[:5], values), [0.002, 0.998])
    if np.all(copies[0] % 1 == 0) and high - low < 40:
        bins = np.arange(np.floor(low) - 0.5, np.ceil(high) + 1)
    else:
        bins = np.linspace(low, high, int(np.clip(np.sqrt(values.size), 10, 40)) + 1)

    def shares(sample: np.ndarray) -> np.ndarray:
        return np.histogram(np.clip(sample, bins[0], bins[-1]), bins)[0] / sample.size

    lower, upper = np.quantile([shares(copy) for copy in copies], [0.05, 0.95], axis=0)
    band = "simulated from the fit (90% band)"
    ax.stairs(upper, bins, baseline=lower, fill=True, color=ACCENT, alpha=0.35, label=band)
    ax.stairs(shares(values), bins, baseline=None, color=INK, linewidth=1.4, label="observed")
    ax.set(xlabel="value", ylabel="share of values", ylim=(0, None))
    ax.legend()
    return ax


def _series(model: Any, name: str) -> tuple[np.ndarray, str]:
    """Return draws of shape (chain, draw) from an estimator or its ``idata_``, and their label."""
    posterior = (model._draws() if hasattr(model, "_draws") else model)["posterior"]
    if name not in posterior:
        raise InputError(f"The posterior has no {name!r}, only {', '.join(posterior.data_vars)}.")
    draws = posterior[name].to_numpy()
    if draws.ndim == 2:
        return draws, literal(name)
    entries = draws.reshape(*draws.shape[:2], -1)
    entries = entries[..., :: -(-entries.shape[2] // _MOST_ENTRIES)]
    if entries.min() > 0:  # scales have heavy tails, and one spike would flatten the trace
        return np.log(entries).mean(axis=2), f"mean log {literal(name)}"
    return entries.mean(axis=2), f"mean {literal(name)}"
