"""The report of a clustering, Bayesian or convex."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bscc_models._wording import counted, listing
from bscc_models.clustering import plots
from bscc_models.clustering.checks import SURE, certainty
from bscc_models.clustering.dendrogram import plot_dendrogram
from bscc_models.clustering.plots import completed, profiles, relevance
from bscc_models.report.story import Section, Story, cautions

_MOST_CELLS_ON_PATH = 200_000
_MOST_ROWS_ON_PATH = 1500


def describe(model: Any) -> Story:
    """Tell how many clusters there are, what sets them apart, and how sure each row is."""
    sampled = getattr(model, "idata_", None) is not None
    limits = []
    if sampled:
        limits.append(
            "The probabilities take the number of clusters, and the graph of neighbouring rows, "
            "as given. Where these came from the same data, the true uncertainty is larger."
        )
    return Story(
        title=f"{counted(model.n_clusters_, 'cluster')} in {counted(len(model.labels_), 'row')}",
        answer=_answer(model, sampled),
        sections=_sections(model, sampled),
        cautions=cautions(model),
        limits=limits,
        predictive=partial(_predictive, model) if sampled else None,
    )


def _answer(model: Any, sampled: bool) -> list[str]:
    if model.n_clusters_ == 1:
        if model.n_clusters == 1:
            return ["One cluster was asked for, so every row is in it."]
        return ["The fit found no groups: the rows are best described as one cluster."]
    sizes = [f"{size:,}" for size in np.bincount(model.labels_)]
    origin = "as asked" if model.n_clusters == model.n_clusters_ else "a number that the fit chose"
    if getattr(model, "gamma", None) is not None:
        origin = "at the given penalty"
    answer = [
        f"The rows fall into {model.n_clusters_:,} clusters ({origin}), of "
        f"{listing(sizes, 10, quote=False)} rows."
    ]
    if sampled:
        unsure = int(np.sum(certainty(model) < SURE))
        answer[0] += (
            f" {counted(unsure, 'row')} could well belong to another cluster; the rest are at "
            f"least {SURE:.0%} sure."
            if unsure
            else f" Every row is at least {SURE:.0%} sure of its cluster."
        )
    if blank := int(np.isnan(model.data_).all(axis=1).sum()):
        answer[0] += f" In {counted(blank, 'row')} every value is missing, so the label is a guess."
    selected = model.selected_features_
    order = np.argsort(-relevance(model), kind="stable")
    leaders = listing(model._feature_names()[order[selected[order]]][:3])
    if len(selected) > 1 and selected.any():
        share = "all" if selected.all() else f"{selected.sum():,} of the"
        answer.append(f"The clusters rest on {share} {len(selected):,} features, led by {leaders}.")
    return answer


def _sections(model: Any, sampled: bool) -> list[Section]:
    n, p = model.data_.shape
    rings = " Rings mark rows that could well belong elsewhere." if sampled else ""
    flat = " Clusters that overlap here may be apart in other directions." if p > 2 else ""
    sections = [
        Section(
            "Clusters",
            f"Each dot is a row.{rings}{flat}",
            partial(plots.plot_clusters, model),
            _cluster_table(model, sampled),
        )
    ]
    if model.n_clusters_ > 1:
        sections.append(
            Section(
                "What sets the clusters apart",
                "Each cluster's mean of the most relevant features, in the data's own units. Red "
                "is above the overall mean and blue below.",
                partial(plots.plot_cluster_profiles, model),
                size=(7.5, max(2.6, 1 + 0.27 * min(p, 15))),
            )
        )
    if sampled and model.n_clusters_ > 1:
        sections += _uncertainty(model)
    shown = "the 20 most relevant features" if p > 20 else "each feature"
    sections.append(
        Section(
            "Feature relevance",
            f"How strongly {shown} follow{'' if p > 20 else 's'} the clusters.",
            partial(plots.plot_feature_relevance, model),
            size=(7.5, 1 + 0.22 * min(p, 20)),
        )
    )
    if 2 < n <= _MOST_ROWS_ON_PATH and n * p <= _MOST_CELLS_ON_PATH:
        sections.append(
            Section(
                "Cluster path",
                "Each line follows one row's centre as the pull between neighbours grows. Rows "
                "whose lines meet early are alike, and branches that meet late are distinct.",
                partial(plots.plot_cluster_path, model),
            )
        )
        if hasattr(type(model), "path_"):
            text = "The same path as a tree: two branches join at the penalty that fuses them."
            sections.append(Section("Dendrogram", text, partial(plot_dendrogram, model)))
    return sections


def _uncertainty(model: Any) -> list[Section]:
    sections = [
        Section(
            "Which rows go together",
            "The probability that two rows share a cluster. Dark squares on a white ground are "
            "firm clusters; shading between them is doubt.",
            partial(plots.plot_co_clustering, model),
            size=(5.8, 4.6),
        )
    ]
    own = certainty(model)
    rows = np.argsort(own, kind="stable")[: min(10, int(np.sum(own < SURE)))]
    if len(rows):
        others = model.membership_probabilities_[rows].copy()
        others[np.arange(len(rows)), model.labels_[rows]] = -1
        table = {
            "row": [str(name) for name in model.row_ids_[rows]],
            "cluster": model.labels_[rows],
            "probability": own[rows],
            "next most likely": others.argmax(axis=1),
            "its probability": others.max(axis=1),
        }
        text = "The rows whose cluster is most in doubt."
        sections.append(Section("Least certain rows", text, table=pd.DataFrame(table)))
    return sections


def _cluster_table(model: Any, sampled: bool) -> pd.DataFrame:
    sizes, names = np.bincount(model.labels_), model._feature_names()
    table = pd.DataFrame({"cluster": np.arange(len(sizes)), "rows": sizes})
    if sampled:
        table["mean probability"] = np.bincount(model.labels_, certainty(model)) / sizes

    def traits(scores: np.ndarray) -> str:
        marked = [j for j in np.argsort(-np.abs(scores))[:3] if abs(scores[j]) > 0.5]
        return ", ".join(f"{'high' if scores[j] > 0 else 'low'} {names[j]}" for j in marked) or "–"

    return table.assign(
        traits=[traits(row) for row in profiles(model)[1] * model.selected_features_]
    )


def _predictive(model: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return observed and simulated cells as standard scores, so that columns can be pooled."""
    values = completed(model)
    varying = np.ptp(values, axis=0) > 0
    mean, spread = values.mean(axis=0)[varying], values.std(axis=0)[varying]
    replicates = model.posterior_predictive(int(np.clip(2e6 // values.size, 5, 40)))
    return (model.data_[:, varying] - mean) / spread, (replicates[..., varying] - mean) / spread
