"""The report of a network lasso: a map of segments, their coefficients, and held-out checks."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from sklearn.metrics import roc_auc_score, roc_curve
from sklearn.utils.validation import check_is_fitted

from bscc_models._wording import counted, listing
from bscc_models.errors import InputError
from bscc_models.report.fused_lasso import solver_cautions
from bscc_models.report.story import Section, Story
from bscc_models.report.style import ACCENT, INK, MUTED, axes, label_colors, literal
from bscc_models.solvers.fusion.families import FAMILIES

_MOST_SEGMENTS, _MOST_TERMS, _READABLE = 7, 10, 30
_MODELS = {"logistic": "logistic", "gaussian": "linear", "poisson": "Poisson"}


def held_out_scores(model: Any) -> dict[str, float]:
    """Return the out-of-fold scores of the segments and of one global model; none without folds."""
    if model.held_out_ is None:
        return {}
    rows, *predictions = model.held_out_
    y, family = model._y[rows], FAMILIES[model.family_]
    scores = {}
    for prefix, means in zip(("", "global_"), predictions, strict=True):
        low, high = family.support
        eta = family.link(np.clip(means, low + 1e-12, high - 1e-12))
        scores[f"{prefix}deviance"] = float(family.deviance(y, eta).mean())
        if model.family_ == "logistic" and np.ptp(y) > 0:
            scores[f"{prefix}auc"] = float(roc_auc_score(y, means))
    return scores


def describe(model: Any) -> Story:
    """Tell what a fitted network lasso found."""
    sizes, kind = model.segments_["size"], _MODELS[model.family_]
    title = f"{counted(model.n_clusters_, 'segment')} in {counted(sizes.sum(), 'row')}"
    where = f"alike in {listing(model._placing.columns)}" if model.graph is None else "connected"
    terms = listing(model._terms.columns) or "an intercept alone"
    answer = [
        f"Each segment is a group of rows that are {where} and follow one {kind} model on {terms}. "
        f"The segments hold {listing(sizes.map('{:,}'.format), 8, quote=False)} rows."
        if model.n_clusters_ > 1
        else f"One {kind} model on {terms} serves all rows; no split was worth making."
    ]
    scores = held_out_scores(model)
    if "auc" in scores:
        answer.append(
            f"On rows held out from the fit, the AUC is {scores['auc']:.3f}, against "
            f"{scores['global_auc']:.3f} for one model of all rows (0.5 is chance, 1 is perfect)."
        )
    elif scores:
        measure = "mean squared error" if model.family_ == "gaussian" else "mean deviance"
        answer.append(
            f"On rows held out from the fit, the {measure} is {scores['deviance']:.4g}, against "
            f"{scores['global_deviance']:.4g} for one model of all rows (lower is better)."
        )
    if model.family_ == "logistic":
        answer.append(
            f"A row is predicted to be {str(model.classes_[1])!r} when that has a probability of "
            f"{model.threshold_:.2f} or more."
        )
    limits = [
        "Segments are one best estimate: their borders are uncertain, and two that do not touch "
        "stay apart even if their models agree.",
        "The refits' standard errors take the segments as given, so they are too small. "
        "Coefficients describe association, not cause.",
    ]
    if scores:
        limits.append(
            "The held-out rows also chose the penalty, which flatters their score a little."
        )
    sampled = hasattr(model, "idata_")
    if sampled and scores:
        limits.append("The held-out checks are of the penalised fit, not of the posterior mean.")
    predictive = (lambda: (model._y, model.posterior_predictive())) if sampled else None
    return Story(title, answer, _sections(model), _cautions(model, scores), limits, predictive)


def plot_segments(model: Any, ax: Axes | None = None) -> Axes:
    """Draw the rows where the graph features place them, coloured by segment."""
    check_is_fitted(model)
    ax, labels = axes(ax), model.labels_
    points, names = _map_of(model)
    size = float(np.clip(16_000 / len(labels), 1, 30))
    colors = label_colors(labels)
    ax.scatter(points[:, 0], points[:, 1], c=colors, s=size, linewidths=0, rasterized=True)
    for label in range(min(model.n_clusters_, 12)):
        members = points[labels == label]
        away = np.abs(members - np.median(members, axis=0)) / (np.ptp(points, axis=0) + 1e-300)
        box = {"boxstyle": "circle", "facecolor": "white", "edgecolor": label_colors(label)}
        x, y = members[away.sum(axis=1).argmin()]
        ax.text(x, y, str(label), ha="center", va="center", bbox=box)
    ax.set(xlabel=literal(names[0]), ylabel=literal(names[1]))
    return ax


def plot_segment_coefficients(model: Any, ax: Axes | None = None) -> Axes:
    """Draw the largest segments' coefficients, per standard deviation of each covariate."""
    check_is_fitted(model)
    ax, table, terms = axes(ax), model.segments_.head(_MOST_SEGMENTS), model._term_names()
    spread = np.r_[1.0, np.where(model._terms.indicators, 1.0, model._covariates.std(axis=0))]
    effects = table[terms].to_numpy() * spread
    shown = 1 + np.argsort(-np.abs(effects[:, 1:]).max(axis=0), kind="stable")[:_MOST_TERMS]
    shown = shown if len(shown) else np.array([0])
    for label, segment in table.iterrows():
        at = np.arange(len(shown)) + 0.7 * ((label + 0.5) / len(table) - 0.5)

        def scaled(suffix: str, segment: Any = segment) -> np.ndarray:
            return segment[[terms[j] + suffix for j in shown]].to_numpy() * spread[shown]

        color = label_colors(label)
        if "intercept_lower" in table:
            ax.hlines(at, scaled("_lower"), scaled("_upper"), color=color)
        else:
            ax.hlines(
                at, *(scaled("_refit") + z * scaled("_refit_se") for z in (-2, 2)), color=color
            )
            ax.plot(scaled("_refit"), at, "o", color=color, markerfacecolor="white", markersize=4)
        ax.plot(scaled(""), at, "o", color=color, markersize=5, label=str(label))
    reach = 3 * np.abs(effects[:, shown]).max() or 1.0  # a separable refit would swamp the rest
    ax.set_xlim(*np.clip(ax.get_xlim(), -reach, reach))
    ax.axvline(0, color=MUTED, linewidth=0.8, zorder=0)
    ax.set_yticks(range(len(shown)), [literal(terms[j]) for j in shown])
    scale = {"logistic": "log-odds", "gaussian": "the response", "poisson": "log rate"}
    ax.set(ylim=(len(shown) - 0.5, -0.5), xlabel=f"effect on {scale[model.family_]}")
    ax.legend(title="segment", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def plot_roc(model: Any, ax: Axes | None = None) -> Axes:
    """Draw a classifier's held-out ROC curve, with that of one global model and the cut-off."""
    y, predicted, pooled = _held_out(model)
    if model.family_ != "logistic":
        raise InputError("A ROC curve needs a classifier. Use plot_calibration for a regressor.")
    ax = axes(ax)
    for name, chances, color in (("segments", predicted, ACCENT), ("one model", pooled, MUTED)):
        label = f"{name}, AUC {roc_auc_score(y, chances):.3f}"
        ax.plot(*roc_curve(y, chances)[:2], color=color, label=label)
    called = predicted >= model.threshold_
    ax.plot(called[y == 0].mean(), called[y == 1].mean(), "o", color=INK, label="cut-off")
    ax.plot([0, 1], [0, 1], ":", color=MUTED, linewidth=0.8)
    ax.set(xlabel="false positive rate", ylabel="true positive rate", aspect="equal")
    ax.legend(loc="lower right")
    return ax


def plot_calibration(model: Any, ax: Axes | None = None) -> Axes:
    """Draw the mean response against the mean held-out prediction, in up to ten equal groups."""
    y, predicted, _ = _held_out(model)
    ax = axes(ax)
    groups = np.array_split(np.argsort(predicted), int(np.clip(len(y) // 20, 1, 10)))
    expected, seen = (np.array([v[rows].mean() for rows in groups]) for v in (predicted, y))
    errors = [2 * y[rows].std() / np.sqrt(len(rows)) for rows in groups]
    ax.errorbar(expected, seen, errors, fmt="o", color=ACCENT)
    ends = [min(expected.min(), seen.min()), max(expected.max(), seen.max())]
    ax.plot(ends, ends, ":", color=MUTED)
    ax.set(xlabel="predicted", ylabel="observed")
    return ax


def plot_cross_validation(model: Any, ax: Axes | None = None) -> Axes:
    """Draw the held-out score against the penalty, with the choice marked."""
    _held_out(model)
    ax, table = axes(ax), model.cv_results_
    score = "auc" if getattr(model, "scoring", "") == "auc" and "auc" in table else "deviance"
    for k, ((ridge, size), part) in enumerate(table.groupby(["ridge", "min_segment_size"])):
        label = f"ridge {ridge:g}" + (f", segments of {size} rows or more" if size > 1 else "")
        ax.plot(part["alpha"], part[score], ".-", color=label_colors(k), label=label)
    chosen = table[table["chosen"]]
    ax.plot(chosen["alpha"], chosen[score], "o", color=INK, fillstyle="none", ms=11, label="chosen")
    ax.set(xscale="log", xlabel="penalty (alpha)", ylabel=f"held-out {score}")
    ax.legend()
    return ax


def _held_out(model: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    check_is_fitted(model)
    if model.held_out_ is None:
        raise InputError("This fit held out no rows. Fit with alpha='cv' or a list of penalties.")
    rows, predicted, pooled = model.held_out_
    return model._y[rows], predicted, pooled


def _map_of(model: Any) -> tuple[np.ndarray, list[str]]:
    """Return two coordinates for each row, and their names."""
    points, names = model._positions, model._placing.names
    if points.shape[1] == 0 and model.graph_.coordinates is not None:
        return model.graph_.coordinates, ["x", "y"]
    if model._placing.indicators.all():  # categories, or a graph that has no layout
        order = np.argsort(np.lexsort((model.nodes_, model.labels_)))
        return np.column_stack([order, model._y]), ["rows, by segment", "response"]
    if points.shape[1] == 1:
        return np.column_stack([points, model._y]), [names[0], "response"]
    if points.shape[1] == 2:
        return (points[:, ::-1], names[::-1]) if names[0][:3].lower() == "lat" else (points, names)
    scaled = (points - model._places.origin) / model._places.scale
    directions = np.linalg.eigh(scaled.T @ scaled)[1][:, :-3:-1]
    return scaled @ directions, [f"graph features, component {k}" for k in (1, 2)]


def _sections(model: Any) -> list[Section]:
    terms, sampled = model._term_names(), hasattr(model, "idata_")
    bars = (
        "Dots are posterior means over the segment, and bars 90% intervals."
        if sampled
        else "Filled dots are the penalised fit. Open dots are each segment refitted alone, with "
        "two standard errors either side."
    )
    n_bars = min(model.n_clusters_, _MOST_SEGMENTS) * min(max(len(terms) - 1, 1), _MOST_TERMS)
    sections = [
        Section(
            "Map of segments",
            "Each dot is a row, coloured by its segment. Segments are numbered from the largest.",
            lambda ax: plot_segments(model, ax),
            size=(7.5, 5.0),
        ),
        Section(
            "Coefficients",
            "The picture shows the largest segments, with effects per standard deviation of a "
            f"number or per level of text. {bars} The table is in the data's own units.",
            lambda ax: plot_segment_coefficients(model, ax),
            model.segments_[["size", "mean_response", *terms]].reset_index(),
            size=(7.5, float(np.clip(1.0 + 0.14 * n_bars, 2.4, 8.0))),
        ),
    ]
    if model.held_out_ is None:
        return sections
    if "auc" in held_out_scores(model):
        text = "Each row is scored by a fit that never saw it. The nearer the top left, the better."
        sections.append(Section("ROC on held-out folds", text, lambda ax: plot_roc(model, ax)))
    text = "Held-out rows, grouped by prediction. Their means should lie on the dotted line."
    sections.append(Section("Calibration", text, lambda ax: plot_calibration(model, ax)))
    if model.cv_results_["alpha"].nunique() > 1:
        text = "A larger penalty gives fewer segments. The largest near the best is used."
        sections.append(
            Section(
                "Choice of penalty",
                text,
                lambda ax: plot_cross_validation(model, ax),
                size=(7.5, 3.2),
            )
        )
    return sections


def _cautions(model: Any, scores: dict[str, float]) -> list[str]:
    cautions, sizes = solver_cautions(model), model.segments_["size"]
    if not scores:
        cautions.append("No rows were held out to check this penalty. Fit with alpha='cv'.")
    elif model.n_clusters_ > 1 and scores["deviance"] >= scores["global_deviance"]:
        cautions.append(
            "The segments predict held-out rows no better than one model does. Use one model, or "
            "try other graph features."
        )
    if model.n_clusters_ > _READABLE and sizes.median() < 5 * len(model._term_names()):
        cautions.append(
            "The coefficients seem to change gradually, so the many small segments suit prediction "
            "but not reading. Set min_segment_size (--min-segment-size) for a few large ones."
        )
    elif n_small := int((sizes < 3 * len(model._term_names())).sum()):
        cautions.append(
            f"Too few rows for their coefficients to be read: {counted(n_small, 'segment')}. "
            "Raise min_segment_size (--min-segment-size), or use fewer covariates."
        )
    return cautions
