"""The report of a T-LoHo or soft-thresholded fit."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bscc_models._wording import counted
from bscc_models.posterior.idata import pooled
from bscc_models.regions.canvas import is_line, picture_size
from bscc_models.regions.plots import (
    Signal,
    plot_boundaries,
    plot_cluster_count,
    plot_regions,
    plot_signal,
    plot_signs,
    signal_of,
)
from bscc_models.report.story import Section, Story, cautions

_SURE = 0.95


def describe(model: Any) -> Story:
    """Tell what a fitted model says of its nodes."""
    signal = signal_of(model)
    unit = "column" if signal.observed is None else "node"
    above, below = (
        int((chance >= _SURE).sum())
        for chance in (model.positive_probability_, model.negative_probability_)
    )
    level = "zero" if signal.baseline == 0 else f"the baseline, {signal.baseline:.4g},"
    answer = [
        f"With probability {_SURE:.0%} or more, the {signal.noun} is above {level} at "
        f"{counted(above, unit)} and below it at {below:,}."
    ]
    if "sigma2" in model.idata_["posterior"]:
        answer[0] += _noise(model)
    if signal.observed is not None and (missing := int(np.isnan(signal.observed).sum())):
        answer.append(
            f"The estimate at {counted(missing, unit)} without data comes from the neighbours."
        )
    predictive = partial(_replicates, model)
    if hasattr(model, "inclusion_probabilities_"):
        included = int((model.inclusion_probabilities_ > 0.5).sum())
        title = f"{included:,} of {counted(len(signal.ids), unit)} likely to matter"
        limits = ["The coefficients are taken to vary smoothly, so sharp borders are blurred."]
        sections = _estimate_sections(model, signal)
        return Story(title, answer, sections, cautions(model), limits, predictive)

    fewest, most = np.quantile(pooled(model.idata_, "n_clusters"), [0.05, 0.95], method="nearest")
    plausible = f"{fewest}" if fewest == most else f"{fewest} to {most}"
    answer.insert(
        0,
        f"A region is a connected set of {unit}s that share one {signal.noun}. The best single "
        f"partition has {model.n_clusters_:,}; nine in ten sampled partitions have {plausible}. "
        f"{counted(int((model.label_probabilities_ < 0.9).sum()), unit)} could well belong to "
        "another region.",
    )
    limits = [
        f"The {signal.noun} is taken to be level within a region, so a smooth trend appears as "
        "steps, whose borders mean little.",
        "Two areas at the same level are one region only if the graph connects them.",
    ]
    if getattr(model, "standardize", False):
        limits.append("A region's coefficients are equal per standard deviation of their columns.")
    return Story(
        f"{counted(model.n_clusters_, 'region')} among {counted(len(signal.ids), unit)}",
        answer,
        [*_estimate_sections(model, signal), *_partition_sections(model, signal)],
        cautions(model),
        limits,
        predictive,
    )


def _noise(model: Any) -> str:
    sigma2 = np.median(pooled(model.idata_, "sigma2"))
    if hasattr(model, "exposure_"):
        sigma2 /= model.exposure_[model.exposure_ > 0].mean()
    return (
        f" The noise has a standard deviation of about {np.sqrt(sigma2):.3g}, and the data "
        f"{np.nanstd(model.y_fit_):.3g}."
    )


def _replicates(model: Any) -> tuple[np.ndarray, np.ndarray]:
    seen = ~np.isnan(model.y_fit_)
    replicates = model.posterior_predictive(50)[:, seen]
    if getattr(model, "family", "gaussian") == "gaussian":
        return model.y_fit_[seen], replicates
    return model.y_fit_[seen] / model.exposure_[seen], replicates / model.exposure_[seen]


def _estimate_sections(model: Any, signal: Signal) -> list[Section]:
    title = f"The {signal.noun}" + "s" * (signal.observed is None)
    signs = "Near +1 the value is surely above the baseline, near −1 surely below, near 0 neither."
    if is_line(model.graph_):
        return [
            Section(title, "The estimate with its 90% interval.", partial(plot_signal, model)),
            Section("Above or below", signs, partial(plot_signs, model), size=(7.5, 2.4)),
        ]

    def pair(left: str, right: str) -> Callable[[Axes], None]:
        def draw(ax: Axes) -> None:
            figure = ax.figure
            ax.remove()
            for panel, show in zip(figure.subplots(1, 2), (left, right), strict=True):
                plot_signal(model, panel, show)

        return draw

    single, double = picture_size(model.graph_), picture_size(model.graph_, 2)
    interval = "The lower and upper end at each node, in the estimate's colours."
    if signal.observed is None:
        text = "The estimate, and the width of its 90% interval."
        first = Section(title, text, pair("estimate", "width"), size=double)
    else:
        text = "The data (grey where missing) and the estimate, in the same colours."
        first = Section(title, text, pair("data", "estimate"), size=double)
    return [
        first,
        Section("90% intervals", interval, pair("lower", "upper"), size=double),
        Section("Above or below", signs, partial(plot_signs, model), size=single),
    ]


def _partition_sections(model: Any, signal: Signal) -> list[Section]:
    size = picture_size(model.graph_)
    nodes = pd.DataFrame(
        {"id": signal.ids, "value": signal.estimate, "sure": model.label_probabilities_}
    )
    regions = nodes.groupby(model.labels_).agg(
        size=("id", "size"), first=("id", "first"), value=("value", "median"), sure=("sure", "mean")
    )
    regions = regions.sort_values("size", ascending=False, kind="stable").reset_index()
    columns = ["region", "size", "first member", f"median {signal.noun}", "mean probability"]
    sections = [
        Section(
            "Boundaries",
            "The probability that two neighbours lie in different regions.",
            partial(plot_boundaries, model),
            size=size,
        ),
        Section(
            "Regions",
            "The best single partition, one colour a region. A member's probability is how often "
            "it is sampled with the bulk of its region; unsure ones are drawn paler or shorter.",
            partial(plot_regions, model),
            regions.assign(first=regions["first"].map(str)).set_axis(columns, axis=1),
            size,
        ),
        Section(
            "How many regions",
            "Sampled partitions often have more than the best single one, since they also split "
            "level areas at random.",
            partial(plot_cluster_count, model),
            size=(7.5, 2.4),
        ),
    ]
    if model.c_comparison_ is not None:
        text = f"A larger c favours fewer regions. {model.c.upper()} chose {model.c_}."
        sections.append(Section("Choice of c", text, table=model.c_comparison_))
    return sections
