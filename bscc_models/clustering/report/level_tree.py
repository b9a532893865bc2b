"""The picture of a clustering's levels: which clusters lie within which."""

from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bscc_models.clustering.consensus.levels import crossed
from bscc_models.report.style import INK, MUTED, axes, label_colors

_MOST_LEVELS, _MOST_LABELLED = 5, 14


def shown_levels(model: Any) -> list[int]:
    """Return one cluster, the chosen number, and the best probable or firm others, in order."""
    supported = model.resolutions_.query("support >= 0.01 or (weakest >= 0.9 and valley >= 2)")
    return sorted({1, model.n_clusters_, *supported["n_clusters"][: _MOST_LEVELS - 1]})


def plot_levels(model: Any, ax: Axes | None = None) -> Axes:
    """Draw each level's clusters under the coarser cluster that holds most of their rows.

    A dot shows a cluster's size, and the figure by a split how often the draws make that split.
    """
    ax, counts = axes(ax), shown_levels(model)
    levels = [model.labels_at(count) for count in counts]
    parents = [crossed(fine, coarse[None])[0].argmax(axis=1) for coarse, fine in pairwise(levels)]
    places, n = _places(parents), len(model.labels_)
    for depth, (labels, x) in enumerate(zip(levels, places, strict=True)):
        sizes, few = np.bincount(labels), len(x) <= _MOST_LABELLED
        colors = label_colors(crossed(labels, model.labels_[None])[0].argmax(axis=1))
        colors = colors if len(x) >= model.n_clusters_ else MUTED
        ax.scatter(x, np.full(len(x), depth), 25 + 400 * sizes / n, colors, zorder=3, linewidths=0)
        for at, size in zip(x, sizes, strict=True) if few else []:
            ax.annotate(f"{size:,}", (at, depth), (9, 5), textcoords="offset points", size=8)
    for depth, parent in enumerate(parents):
        for child, own in enumerate(parent):
            ends = places[depth][own], places[depth + 1][child]
            ax.plot(ends, (depth, depth + 1), color=MUTED, lw=1)
        for own in np.flatnonzero(np.bincount(parent) > 1):
            chance = split_support(model, levels[depth + 1], np.flatnonzero(parent == own))
            box = {"boxstyle": "round,pad=0.2", "fc": "white", "ec": MUTED, "lw": 0.5}
            text = {"ha": "center", "va": "center", "size": 8, "color": INK, "bbox": box}
            ax.text(places[depth][own], depth + 0.35, f"{chance:.0%}", **text)  # type: ignore[arg-type]
    support = model.levels_.set_index("n_clusters")["support"]
    ticks = [f"{count} (support {support.get(count, 0):.0%})" for count in counts]
    ax.set_yticks(range(len(counts)), ticks)
    ax.get_yticklabels()[counts.index(model.n_clusters_)].set_fontweight("bold")
    ax.set(xticks=[], ylim=(len(counts) - 0.6, -0.4), xlim=(-0.02, 1.04), ylabel="clusters")
    ax.spines[["bottom", "left"]].set_visible(False)
    return ax


def split_support(model: Any, labels: np.ndarray, siblings: np.ndarray) -> float:
    """Return the share of draws that keep the bulks of these clusters of ``labels`` apart."""
    rows = np.flatnonzero(np.isin(labels, siblings))
    rows = rows[:: -(-len(rows) // 5000)]
    own = np.unique(labels[rows], return_inverse=True)[1]
    homes = np.sort(crossed(own, model.label_draws_[:, rows]).argmax(axis=2), axis=1)
    return float(np.diff(homes, axis=1).all(axis=1).mean())


def _places(parents: list[np.ndarray]) -> list[np.ndarray]:
    """Spread the finest clusters evenly in the order of their ancestors, and centre the others."""
    order: np.ndarray = np.zeros(1)
    for parent in parents:
        order = np.argsort(np.argsort(order[parent], kind="stable"))
    places = [(order + 0.5) / len(order)]
    for depth in range(len(parents) - 1, -1, -1):
        size = len(parents[depth - 1]) if depth else 1
        children = np.bincount(parents[depth], minlength=size)
        totals = np.bincount(parents[depth], places[0], size)
        places.insert(0, np.where(children > 0, totals / np.maximum(children, 1), 1.0))
    return places
