"""What marks each cluster, in words."""

from typing import Any

import numpy as np
import pandas as pd

from bscc_models.clustering.report.plots import level_shares, profiles, rounded

_MOST_MARKS = 3
_LEAST_SCORE = 0.5  # standard deviations from the overall mean


def describe_clusters(model: Any) -> list[str]:
    """Name the selected columns in which each cluster stands out most, with their values."""
    names, (means, scores) = model._feature_names(), profiles(model)
    numbers, overall = model.selected_features_.copy(), np.bincount(model.labels_) @ means
    marks: list[list[tuple[float, str]]] = [[] for _ in means]
    for name, levels in getattr(model, "categories_", {}).items():
        column = int(np.flatnonzero(names == name)[0])
        if numbers[column]:
            numbers[column] = False
            for own, mark in zip(marks, _level_marks(model, column, levels), strict=True):
                own.append(mark)
    for own, mean, score in zip(marks, means, scores * numbers, strict=True):
        for j in np.argsort(-np.abs(score))[:_MOST_MARKS]:
            values = f"{rounded(mean[j])} against {rounded(overall[j] / len(model.labels_))}"
            own.append(
                (abs(score[j]), f"{'high' if score[j] > 0 else 'low'} {names[j]} ({values})")
            )
    leading = (sorted(own, key=lambda mark: -mark[0])[:_MOST_MARKS] for own in marks)
    return [
        ", ".join(words for score, words in own if score > _LEAST_SCORE) or "no column stands out"
        for own in leading
    ]


def outlier_table(model: Any) -> pd.DataFrame:
    """List the outliers, each with the column of numbers in which it is most unusual."""
    rows, values = np.flatnonzero(model.outliers_), model.data_[:, model.varying_]
    names = model._feature_names()[model.varying_]
    gaps = np.abs(values - np.nanmedian(values, axis=0))
    scores = np.nan_to_num(gaps[rows] / (np.nanmean(gaps[~model.outliers_], axis=0) + 1e-150))
    worst = np.argmax(scores * ~np.isin(names, list(model.categories_)), axis=1)
    table = {
        "row": [str(name) for name in model.row_ids_[rows]],
        "nearest cluster": model.labels_[rows],
        "most unusual in": names[worst],
        "its value": values[rows, worst],
    }
    return pd.DataFrame(table)


def _level_marks(model: Any, column: int, levels: list[str]) -> list[tuple[float, str]]:
    name, (shares, overall, scores) = model._feature_names()[column], level_shares(model, column)
    return [
        (scores[k, at], f"{name} is {levels[at]} ({shares[k, at]:.0%} against {overall[at]:.0%})")
        for k, at in enumerate(scores.argmax(axis=1))
    ]
