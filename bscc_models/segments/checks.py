"""The checks of a network lasso."""

from typing import Any

import numpy as np
from sklearn.metrics import roc_auc_score

from bscc_models._wording import counted
from bscc_models.posterior.verdict import Check, solver_check
from bscc_models.solvers.fusion.families import FAMILIES

_READABLE = 30
_LEAST_NOISE_SHARE = 0.1  # of the held-out error


def segment_checks(model: Any) -> list[Check]:
    """Ask whether the segments were solved for, predict better than one model, and can be read."""
    scores = held_out_scores(model)
    checks = [solver_check(model), _gain_check(model, scores)]
    if scores and model.family_ == "gaussian" and hasattr(model, "idata_"):
        checks.append(_noise_check(model, scores["deviance"]))
    return [*checks, _size_check(model)]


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


def _gain_check(model: Any, scores: dict[str, float]) -> Check:
    name = "held-out gain over one model"
    if not scores:
        advice = "No rows were held out to check this penalty. Fit with alpha='cv'."
        return Check(name, np.nan, False, advice)
    gain = scores["global_deviance"] - scores["deviance"]
    advice = (
        "The segments predict held-out rows no better than one model does. Use one model, or "
        "try other graph features."
    )
    return Check(name, gain, model.n_clusters_ == 1 or gain > 0, advice)


def _noise_check(model: Any, error: float) -> Check:
    sigma2 = float(model.idata_["posterior"]["sigma2"].median())
    advice = (
        f"Each place's own coefficients absorb nearly all the noise: sigma2 is {sigma2:.2g}, but "
        f"the held-out error {error:.2g}. Judge predictions by the latter, and read the segments' "
        "coefficients, not single rows'."
    )
    return Check("noise variance", sigma2, sigma2 >= _LEAST_NOISE_SHARE * error, advice)


def _size_check(model: Any) -> Check:
    sizes, n_terms = model.segments_["size"], len(model._term_names())
    gradual = model.n_clusters_ > _READABLE and sizes.median() < 5 * n_terms
    n_small = int((sizes < 3 * n_terms).sum())
    advice = (
        "The coefficients seem to change gradually, so the many small segments suit prediction "
        "but not reading. Set min_segment_size (--min-segment-size) for a few large ones."
        if gradual
        else f"Too few rows for their coefficients to be read: {counted(n_small, 'segment')}. "
        "Raise min_segment_size (--min-segment-size), or use fewer covariates."
    )
    return Check("rows in the smallest segment", sizes.min(), not (gradual or n_small), advice)
