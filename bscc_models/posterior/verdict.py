"""The checks of a fit, and the one verdict that weighs them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, SupportsFloat

import numpy as np
import pandas as pd

from bscc_models._wording import listing
from bscc_models.posterior.diagnostics import GOOD_ESS, GOOD_R_HAT, Diagnostics
from bscc_models.posterior.reliability import Result, mixing_of, worst


class Check(NamedTuple):
    """One question put to a fit.

    Attributes
    ----------
    name : str
        What is measured, such as "share of uncertain rows".
    value : float
    passed : bool
    advice : str
        What is wrong and what to change. It is shown only when the check fails.
    level : {"fair", "poor"}
        The best verdict that a fit can have if the check fails.
    warned : bool
        Whether the step that found the fault has issued a ``ConvergenceWarning`` for it.
    results : tuple of str
        The results in ``reliability_`` that a failure bears on; by default all.
    """

    name: str
    value: SupportsFloat
    passed: bool | np.bool_
    advice: str
    level: str = "fair"
    warned: bool = False
    results: tuple[str, ...] = ()


class Verdict(NamedTuple):
    """Whether to trust a fit: a level ("good", "fair" or "poor"), a sentence, and the reasons."""

    level: str
    headline: str
    reasons: list[str]


def weigh(
    checks: Sequence[Check],
    diagnostics: Diagnostics | None,
    has_draws: bool = False,
    results: Mapping[str, Result] | None = None,
) -> Verdict:
    """Return the verdict on a family's checks and, if there were chains, on their mixing.

    Draws without diagnostics are those of a variational fit. Without ``results``, every variable
    that was diagnosed counts as a main one.
    """
    failed = sorted((c for c in checks if not c.passed), key=lambda check: check.level != "poor")
    reasons = [check.advice for check in failed]
    if diagnostics is not None and not diagnostics.converged:
        reasons = [*diagnostics.problems, diagnostics.advice, *reasons]
        mixing = mixing_of(results or {}, diagnostics)
        unmixed = mixing.index[mixing["status"] == "poor"]
        if not results or any(results[name].role == "main" for name in unmixed):
            return Verdict("poor", "Do not rely on this yet: the chains have not mixed.", reasons)
        if failed and failed[0].level == "poor":
            return Verdict("poor", "Do not rely on this.", reasons)
        usable, unusable = (
            _the(name for name in names if results[name].role != "nuisance")
            for names in (mixing.index.drop(unmixed), unmixed)
        )
        care = " with care" * bool(failed)
        rest = f"but not yet {unusable}" if unusable else f"though {_the(unmixed)} has not mixed"
        return Verdict("fair", f"Use {usable}{care}, {rest}.", reasons)
    reasons.append(_account(diagnostics, has_draws))
    if not failed:
        return Verdict("good", "The checks found no problem.", reasons)
    if failed[0].level == "poor":
        return Verdict("poor", "Do not rely on this.", reasons)
    return Verdict("fair", "Use this with care.", reasons)


def tabulate(checks: Sequence[Check], diagnostics: Diagnostics | None) -> pd.DataFrame:
    """Return one row a check, beginning with the chains' mixing if there were chains."""
    if diagnostics is not None:
        advice = " ".join([*diagnostics.problems, diagnostics.advice])
        r_hat = diagnostics.table["r_hat"].max()
        checks = [Check("mixing (largest R-hat)", r_hat, diagnostics.converged, advice), *checks]
    rows = [(c.name, c.value, c.passed, "" if c.passed else c.advice) for c in checks]
    types = {"check": str, "value": float, "passed": bool, "advice": str}
    return pd.DataFrame(rows, columns=list(types)).astype(types)


def rate_results(
    results: Mapping[str, Result], checks: Sequence[Check], diagnostics: Diagnostics | None
) -> pd.DataFrame:
    """Return a row for each result: the worse of its mixing and of the checks that bear on it."""
    table = mixing_of(results, diagnostics)
    slow = {"good": [], "fair": ["few effective draws"], "poor": ["the chains have not mixed"]}
    statuses, reasons = [], []
    for name, status in table["status"].items():
        failed = [c for c in checks if not c.passed and (not c.results or name in c.results)]
        statuses.append(worst(status, *(check.level for check in failed)))
        reasons.append("; ".join([*slow[status], *(f"check: {c.name}" for c in failed)]))
    return table.assign(status=statuses, reason=reasons).rename_axis("result").reset_index()


def _the(names: Iterable[str]) -> str:
    return listing([f"the {name}" for name in names], 9, quote=False)


def solver_check(model: Any) -> Check:
    """Ask whether a convex fit reached its tolerance before its iteration limit."""
    advice = (
        f"The solver stopped at its limit, with a duality gap of {model.duality_gap_:.3g} on an "
        f"objective of {model.objective_:.4g}. Raise max_iter."
    )
    return Check("duality gap", model.duality_gap_, model.converged_, advice, warned=True)


def _account(diagnostics: Diagnostics | None, has_draws: bool) -> str:
    """Say what the answer rests on, when the chains are not at fault."""
    if diagnostics is None and has_draws:
        return "The posterior is a variational approximation."
    if diagnostics is None:
        return "This fit is one best estimate. No posterior was sampled."
    if (table := diagnostics.table.dropna()).empty:
        return "Every chain stayed at the same values throughout."
    account = (
        f"The chains agree (R-hat at most {table['r_hat'].max():.3f}) and give at least "
        f"{table['ess_bulk'].min():,.0f} effective draws."
    )
    if (table["status"] == "fair").any():
        account += (
            " That is enough for the estimates. For steadier intervals, call sample_more() "
            f"until these reach {GOOD_R_HAT} and {GOOD_ESS}."
        )
    return account
