"""The checks of a clustering, Bayesian or convex."""

from typing import Any

import numpy as np

from bscc_models._wording import counted
from bscc_models.posterior.diagnostics import Diagnostics
from bscc_models.posterior.verdict import Check, Verdict, solver_check, weigh

SURE = 0.8  # a row whose own cluster is less probable than this is marked as uncertain
_RECURS, _BARELY_RECURS = 0.75, 0.5
_GRADIENT, _NO_VALLEY = 0.3, 0.5  # a share of the variance, and standard errors
_CLOSE, _FAR_BEHIND = 0.5, 0.1  # one level's support as a share of another's


def clustering_checks(model: Any) -> list[Check]:
    """Ask whether the clusters are as many as asked, real, distinct and more than single rows."""
    n, k, n_selected = len(model.labels_), model.n_clusters_, model.selected_features_.sum()
    unsure = np.mean(certainty(model) < SURE)
    return [
        *([solver_check(model)] if hasattr(model, "converged_") else []),
        Check(
            "number of clusters",
            k,
            model.n_clusters in (None, k),
            f"{model.n_clusters} clusters were asked for, but the data give {k}.",
        ),
        Check(
            "features that separate",
            n_selected,
            k == 1 or n_selected > 0,
            "No feature separates these clusters more than noise would, so they may be an "
            "arbitrary division. Let the fit choose the number of clusters.",
        ),
        Check(
            "share of uncertain rows",
            unsure,
            unsure <= 0.25,
            f"{unsure:.0%} of the rows are uncertain: the clusters overlap or may merge. Try fewer "
            "clusters, and carry the probabilities into any later analysis.",
        ),
        Check(
            "rows per cluster",
            n / k,
            n <= 10 or k <= n / 2,
            "Most clusters are single rows. Ask for fewer clusters.",
        ),
    ]


def bagged_checks(model: Any) -> list[Check]:
    """Ask whether the clusters recur on other rows, and whether another number is close."""
    k, levels = model.n_clusters_, model.levels_.set_index("n_clusters")
    own = levels.loc[max(levels.index[levels.index <= k], default=levels.index[0])]
    rivals = levels["support"].drop(own.name)
    rival, its_support = (rivals.idxmax(), rivals.max()) if len(rivals) else (k, 0.0)
    if model.n_clusters is None:
        close = its_support > _CLOSE * own["support"]
        advice = (
            f"The number of clusters is in doubt: {k} has probability {own['support']:.0%}, and "
            f"{rival} has {its_support:.0%}. Compare them with labels_at({rival}), or ask for "
            "the one that suits your purpose."
        )
    else:
        close = own["support"] < _FAR_BEHIND * its_support
        advice = (
            f"The data favour {counted(rival, 'cluster')} ({its_support:.0%}) over the {k} asked "
            f"for ({own['support']:.0%}). Compare them with labels_at({rival})."
        )
    checks = [
        Check(
            "recurrence on other rows",
            own["recurrence"],
            own["recurrence"] >= _RECURS,
            "The clusters change when rows and columns are reweighted or left out: the adjusted "
            f"Rand index is {own['recurrence']:.2f}. Rely only on the rows that are sure of their "
            "cluster, or look at another of resolutions_.",
            "fair" if own["recurrence"] >= _BARELY_RECURS else "poor",
        ),
        Check(
            "support of the closest rival",
            its_support,
            not close,
            advice,
            results=("number of clusters",),
        ),
    ]
    if k > 1 and "gradient" in own:
        is_sliced = own["gradient"] > _GRADIENT and own["valley"] < _NO_VALLEY
        advice = (
            "The clusters are slices of one gradient: their means lie in a line, and the rows do "
            "not thin out between them. Describe the rows by their place along it, or take it out "
            "of the columns if it is a nuisance, such as overall size."
        )
        checks.append(Check("slices of one gradient", own["gradient"], not is_sliced, advice))
    chains = getattr(model, "diagnostics_", None)
    if chains is not None and not chains.converged and not model._shares_graph:
        advice = f"centers_ and σ² are rough; the clusters do not rest on them. {chains.advice}"
        r_hat = chains.table["r_hat"].max()
        checks.append(
            Check("mixing of the centres", r_hat, False, advice, warned=True, results=("centres",))
        )
    return checks


def bagged_verdict(model: Any) -> Verdict:
    """Weigh the checks. The whole table's chains count only if the bags took their draws."""
    chains = deciding_chains(model)
    verdict = weigh(model._checks(), chains)
    reasons = verdict.reasons if chains is not None else verdict.reasons[:-1]
    levels, k = model.levels_.set_index("n_clusters"), model.n_clusters_
    bags = f"{len(model.membership_draws_)} reweightings of the table"
    account = f"No division stood out from a single cloud over {bags}."
    if k > 1 and k in levels.index:
        agreement = levels.loc[k, "recurrence"]
        account = f"Over {bags}, the clusters recur with an adjusted Rand index of {agreement:.2f}."
    if model.read_out_ == "posterior":
        share = f"{model.posterior_weight_:.0%}"
        account = f"The sparse mixture fits the table, and its posterior has {share} of the say."
    return verdict._replace(reasons=[*reasons, account])


def deciding_chains(model: Any) -> Diagnostics | None:
    """Return the diagnostics of the whole table's chains, if the clusters rest on them."""
    return getattr(model, "diagnostics_", None) if model._shares_graph else None


def certainty(model: Any) -> np.ndarray:
    """Return each row's probability of its own cluster, or 1 for a model that gives none."""
    if not hasattr(model, "membership_probabilities_"):
        return np.ones(len(model.labels_))
    return model.membership_probabilities_[np.arange(len(model.labels_)), model.labels_]
