"""Pictures of T-LoHo and soft-thresholded fits, on the graph's chain, image or map."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import FormatStrFormatter, MaxNLocator, NullFormatter
from sklearn.utils.validation import check_is_fitted

from bscc_models.errors import InputError
from bscc_models.posterior.idata import pooled
from bscc_models.regions.canvas import is_line, line_order, paint_edges, paint_nodes
from bscc_models.report.style import ACCENT, INK, MUTED, axes, label_colors, literal
from bscc_models.validation import check_choice

_MOST_TICKS = 8


class Signal(NamedTuple):
    """What a fit says of its nodes, whichever kind of fit it is."""

    noun: str
    estimate: np.ndarray
    baseline: float
    ids: np.ndarray
    observed: np.ndarray | None


def signal_of(model: Any) -> Signal:
    """Gather a regressor's coefficients, or a denoiser's signal and data."""
    check_is_fitted(model)
    if hasattr(model, "coef_"):
        return Signal("coefficient", model.coef_, 0.0, model._feature_names(), None)
    noun = {"gaussian": "signal", "poisson": "rate", "binomial": "probability"}[model.family]
    observed = model.y_fit_ if model.family == "gaussian" else model.y_fit_ / model.exposure_
    return Signal(noun, model.signal_, model.baseline_, model.row_ids_, observed)


def plot_signal(
    model: Any, ax: Axes | None = None, show: str = "estimate", prob: float = 0.9
) -> Axes:
    """Draw the coefficients or the signal.

    On a chain the estimate, its interval and any data share one picture. Elsewhere ``show``
    picks "estimate", "lower", "upper", "width" (of the ``prob`` interval) or "data"; all but the
    width share their colours.
    """
    check_choice("show", show, ("estimate", "lower", "upper", "width", "data"))
    signal, graph, ax = signal_of(model), model.graph_, axes(ax)
    if show == "data" and signal.observed is None:
        raise InputError("A regression has no data at its nodes; show the 'estimate'.")
    if is_line(graph):
        order = line_order(graph)
        nodes = _along(ax, signal.ids[order])
        if signal.observed is not None:
            ax.plot(signal.observed[order], ".", color=MUTED, markersize=4, label="data")
        lower, upper = model._node_interval(prob)[order].T
        band = ax.fill_between(nodes, lower, upper, step="mid", color=ACCENT, linewidth=0)
        band.set(alpha=0.25, label=f"{prob:.0%} interval")
        ax.plot(signal.estimate[order], color=ACCENT, drawstyle="steps-mid", label="estimate")
        if ax.get_ylim()[0] < signal.baseline < ax.get_ylim()[1]:
            ax.axhline(signal.baseline, color=INK, linewidth=0.6, linestyle=":")
        ax.set_ylabel(signal.noun)
        ax.legend()
        return ax
    style, label = _colors(signal), signal.noun
    if show in ("estimate", "data"):
        values = np.asarray(signal.estimate if show == "estimate" else signal.observed)
        label = label if show == "estimate" else "data"
    else:
        lower, upper = model._node_interval(prob).T
        values = {"lower": lower, "upper": upper, "width": upper - lower}[show]
        label = f"{'width' if show == 'width' else show + ' end'} of the {prob:.0%} interval"
        style = {"cmap": "viridis"} if show == "width" else style
    bar = ax.figure.colorbar(paint_nodes(ax, graph, values, **style), ax=ax, label=label)
    if isinstance(style.get("norm"), LogNorm):
        bar.set_ticks(np.geomspace(style["norm"].vmin, style["norm"].vmax, 5).tolist())
        bar.ax.yaxis.set_major_formatter(FormatStrFormatter("%.3g"))
        bar.ax.yaxis.set_minor_formatter(NullFormatter())
    return ax


def plot_boundaries(model: Any, ax: Axes | None = None) -> Axes:
    """Draw the probability that each edge of a T-LoHo fit's graph joins two regions."""
    signal, graph, ax = signal_of(model), model.graph_, axes(ax)
    chances, label = model.boundary_probabilities_, "probability of a boundary"
    if is_line(graph):
        order = line_order(graph)
        _along(ax, signal.ids[order])
        ax.vlines(np.argsort(order)[graph.edges].mean(axis=1), 0, chances, color=ACCENT)
        ax.set(ylim=(0, 1.02), ylabel=label)
    else:
        ax.figure.colorbar(paint_edges(ax, graph, chances), ax=ax, label=label)
    return ax


def plot_signs(model: Any, ax: Axes | None = None) -> Axes:
    """Draw P(above the baseline) - P(below it) at each node."""
    signal, graph, ax = signal_of(model), model.graph_, axes(ax)
    balance = model.positive_probability_ - model.negative_probability_
    label = "P(above) − P(below)"
    if is_line(graph):
        order = line_order(graph)
        nodes = _along(ax, signal.ids[order])
        ax.fill_between(nodes, balance[order], step="mid", color=ACCENT, linewidth=0)
        ax.set(ylim=(-1.02, 1.02), ylabel=label)
    else:
        painted = paint_nodes(ax, graph, balance, cmap="coolwarm", vmin=-1, vmax=1)
        ax.figure.colorbar(painted, ax=ax, label=label)
    return ax


def plot_regions(model: Any, ax: Axes | None = None) -> Axes:
    """Colour the regions of a T-LoHo fit's point partition, paler where a node is less sure."""
    signal, graph, ax = signal_of(model), model.graph_, axes(ax)
    colors = label_colors(model.labels_)
    if is_line(graph):
        order = line_order(graph)
        nodes = _along(ax, signal.ids[order])
        ax.bar(nodes, model.label_probabilities_[order], width=1.0, color=colors[order])
        ax.set(ylim=(0, 1.02), ylabel="probability of the region")
    else:
        strength = np.clip(model.label_probabilities_, 0.4, 1)[:, None] ** 2
        paint_nodes(ax, graph, 1 - (1 - colors) * strength)
    return ax


def plot_cluster_count(model: Any, ax: Axes | None = None) -> Axes:
    """Draw the posterior of a T-LoHo fit's number of regions."""
    counts, frequency = np.unique(pooled(model._draws(), "n_clusters"), return_counts=True)
    ax = axes(ax)
    ax.bar(counts, frequency / frequency.sum(), color=ACCENT)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="regions", ylabel="probability")
    return ax


def _along(ax: Axes, ids: np.ndarray) -> np.ndarray:
    """Label the horizontal axis with some of the nodes' names, and return their positions."""
    nodes = np.arange(len(ids))
    ticks = nodes[:: -(-len(nodes) // _MOST_TICKS)]
    ax.set_xticks(ticks, [literal(name, 12) for name in ids[ticks]])
    ax.set_xlim(-0.5, len(nodes) - 0.5)
    return nodes


def _colors(signal: Signal) -> dict[str, Any]:
    """Centre the colours on the baseline, unless the whole signal is far from it."""
    low, high = np.quantile(signal.estimate, [0.002, 0.998])
    centre = signal.baseline
    if signal.noun == "rate":
        ratio = max(high / centre, centre / max(low, centre * 1e-3), 1.01) ** 1.15
        return {"cmap": "coolwarm", "norm": LogNorm(centre / ratio, centre * ratio, clip=True)}
    margin = (high - low) / 4
    if high > low and not low - margin <= centre <= high + margin:
        return {"cmap": "viridis", "norm": Normalize(low - margin / 2, high + margin / 2)}
    reach = 1.15 * max(high - centre, centre - low) or 1.0
    return {"cmap": "coolwarm", "norm": Normalize(centre - reach, centre + reach)}
