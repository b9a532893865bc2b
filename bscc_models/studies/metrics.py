"""How well a fit's answer matches the truth, in the measures of the three papers."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from sklearn import metrics
from sklearn.base import is_classifier

from bscc_models.studies.datasets import Dataset

HIGHER_IS_BETTER = (
    *("rand", "adjusted_rand", "tnr", "tpr"),
    *("auc", "f1", "precision", "recall", "ess"),
)
LOWER_IS_BETTER = ("mspe", "signal_mspe", "mse", "frobenius_error", "classification_error", "r_hat")
METRICS = (
    *("rand", "adjusted_rand", "n_clusters", "tnr", "tpr", "n_selected"),
    *("mspe", "signal_mspe", "mse", "frobenius_error"),
    *("auc", "classification_error", "f1", "precision", "recall", "r_hat", "ess"),
)


class Answer(NamedTuple):
    """What a method found. Any field may be None.

    Attributes
    ----------
    labels, selected, coef
        To set against a `Dataset`'s ``labels``, ``relevant`` and ``coef``.
    predicted, chances : ndarray of shape (n_test,)
        For the test rows. A classifier also has ``chances``, of the greater of two classes.
    diagnostics : DataFrame
        The sampler's, with ``r_hat`` and ``ess_bulk``.
    """

    labels: Any = None
    selected: Any = None
    coef: Any = None
    predicted: Any = None
    chances: Any = None
    diagnostics: Any = None


def answer_of(model: Any, data: Dataset) -> Answer:
    """Read the answer off a fitted estimator, ours or scikit-learn's."""
    coef: Any = getattr(model, "signal_", getattr(model, "coef_", None))
    if np.ndim(coef) == 2 and np.shape(getattr(model, "intercept_", 0)) == np.shape(coef)[:1]:
        coef = np.column_stack([model.intercept_, np.asarray(coef)])
    predicted = chances = None
    if data.X_test is not None and hasattr(model, "predict"):
        predicted = model.predict(data.X_test)
        if is_classifier(model) and hasattr(model, "predict_proba") and len(model.classes_) == 2:
            chances = model.predict_proba(data.X_test)[:, 1]
        elif is_classifier(model):
            chances = np.full(len(predicted), np.nan)
    labels = getattr(model, "labels_", None)
    if labels is None and data.y is None and hasattr(model, "predict"):
        labels = model.predict(data.X)
    diagnostics = getattr(getattr(model, "diagnostics_", None), "table", None)
    selected = getattr(model, "selected_features_", None)
    return Answer(labels, selected, coef, predicted, chances, diagnostics)


def score(answer: Answer, data: Dataset) -> dict[str, float]:
    """Return each of `METRICS` that the answer and the known truth allow."""
    found = (*_of_groups(answer, data), *_of_estimates(answer, data), *_of_chains(answer))
    return {name: float(value) for name, value in found if np.isfinite(value)}


def _of_groups(answer: Answer, data: Dataset) -> Iterator[tuple[str, Any]]:
    if answer.labels is not None:
        yield "n_clusters", len(np.unique(answer.labels))
        if _comparable(answer.labels, data.labels):
            yield from _rand_indices(data.labels, answer.labels).items()
    if answer.selected is not None:
        yield "n_selected", answer.selected.sum()
        if data.relevant is not None:
            for name, kind in (("tnr", False), ("tpr", True)):
                if (columns := data.relevant == kind).any():
                    yield name, np.mean(answer.selected[columns] == kind)


def _rand_indices(truth: Any, found: Any) -> dict[str, float]:
    """Count pairs directly: scikit-learn's checks of its input cost more than a path's step."""
    first, second = (np.unique(labels, return_inverse=True)[1] for labels in (truth, found))
    n = len(first)
    sizes = (np.unique(each, return_counts=True)[1] for each in (first, second, first * n + second))
    true, claimed, both = (int(each @ (each - 1)) for each in sizes)
    if not (wrong := true + claimed - 2 * both):
        return {"rand": 1.0, "adjusted_rand": 1.0}
    by_chance = true + claimed - 2 * true * claimed / (n * (n - 1))
    return {"rand": 1 - wrong / (n * (n - 1)), "adjusted_rand": 1 - wrong / by_chance}


def _of_estimates(answer: Answer, data: Dataset) -> Iterator[tuple[str, Any]]:
    if _comparable(answer.coef, data.coef):
        yield "mse", np.mean((answer.coef - data.coef) ** 2)
        yield "frobenius_error", np.linalg.norm(answer.coef - data.coef)
        if data.X_test is not None and np.shape(data.X_test)[1:] == np.shape(answer.coef):
            yield "signal_mspe", np.mean((data.X_test @ (answer.coef - data.coef)) ** 2)
    if not _comparable(answer.predicted, data.y_test):
        return
    truth, predicted = np.asarray(data.y_test), np.asarray(answer.predicted)
    if answer.chances is None:
        yield "mspe", np.mean((predicted - truth) ** 2)
        return
    yield "classification_error", np.mean(predicted != truth)
    if len(classes := np.unique(truth)) == 2 and np.isfinite(answer.chances).all():
        yield "auc", metrics.roc_auc_score(truth, answer.chances)
        figures = metrics.precision_recall_fscore_support(
            truth == classes[1], predicted == classes[1], average="binary", zero_division=0
        )
        yield from zip(("precision", "recall", "f1"), figures, strict=False)


def _of_chains(answer: Answer) -> Iterator[tuple[str, Any]]:
    if answer.diagnostics is not None:
        yield "r_hat", answer.diagnostics["r_hat"].max()
        yield "ess", answer.diagnostics["ess_bulk"].min()


def _comparable(found: Any, truth: Any) -> bool:
    return found is not None and truth is not None and np.shape(found) == np.shape(truth)
