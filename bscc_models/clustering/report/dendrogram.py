"""The tree of fusions along a convex clustering path."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba
from scipy.cluster.hierarchy import leaves_list

from bscc_models.report.style import INK, MUTED, axes, label_colors, literal

_MOST_NAMED = 50


def plot_dendrogram(model: Any, ax: Axes | None = None, path: Any = None) -> Axes:
    """Draw the penalty at which rows fuse, by default along ``model.path_``.

    Branches within one of the model's clusters have its colour, and a line marks its penalty.
    """
    path, ax = model.path_ if path is None else path, axes(ax)
    merges, n = path.linkage(), len(model.labels_)
    floor = 0.5 * np.min(path.gammas[path.gammas > 0], initial=np.inf)
    floor = floor if np.isfinite(floor) else 1.0
    order = leaves_list(merges) if n > 1 else np.zeros(1, dtype=int)
    places, heights, labels = list(np.argsort(order)), [floor] * n, list(model.labels_)
    lines, colors = [], []
    for left, right, height in zip(*merges[:, :2].astype(int).T, merges[:, 2], strict=True):
        top = max(height, floor)
        for child in (left, right):
            lines.append([(places[child], heights[child]), (places[child], top)])
            colors.append(labels[child])
        lines.append([(places[left], top), (places[right], top)])
        places.append((places[left] + places[right]) / 2)
        heights.append(top)
        labels.append(labels[left] if labels[left] == labels[right] else -1)
        colors.append(labels[-1])
    painted = [to_rgba(MUTED) if label < 0 else label_colors(label) for label in colors]
    ax.add_collection(LineCollection(lines, colors=painted, linewidths=0.9))
    ax.axhline(max(model.gamma_, floor), color=INK, linestyle=":", linewidth=0.9)
    ax.set(yscale="log", xlim=(-1, n), ylim=(floor, 1.5 * max(heights)), ylabel="penalty (gamma)")
    named = order if n <= _MOST_NAMED else []
    ax.set_xticks(range(len(named)), [literal(model.row_ids_[i], 16) for i in named], rotation=90)
    return ax
