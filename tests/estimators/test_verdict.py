"""One verdict, from the same checks, wherever a fit is shown."""

import warnings

import numpy as np
import pytest
from markupsafe import escape
from sklearn.exceptions import NotFittedError

import bscc_models as bm
from bscc_models.posterior.verdict import Check, weigh
from bscc_models.report.page import render_card, render_page
from tests.cases import NAMES, case, fitted, spectra


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_the_verdict_follows_the_checks_and_the_card_shows_it(name):
    model = fitted(name)
    checks, verdict = model.checks_, model.verdict_
    assert list(checks) == ["check", "value", "passed", "advice"]
    assert checks["check"].is_unique
    assert (checks["passed"] == (checks["advice"] == "")).all()
    assert (verdict.level == "good") == checks["passed"].all()
    assert all(advice in " ".join(verdict.reasons) for advice in checks["advice"])
    assert all(escape(reason) in render_card(model) for reason in verdict.reasons)


@pytest.mark.parametrize("name", NAMES)
def test_there_is_no_verdict_before_a_fit(name):
    with pytest.raises(NotFittedError):
        _ = case(name).model.verdict_


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_every_fit_warns_once_of_a_failed_check_at_the_callers_line(name, monkeypatch):
    model, X, y = case(name)
    monkeypatch.setattr(type(model), "_checks", lambda _: [Check("doubt", 1, False, "Look twice.")])
    with pytest.warns(bm.ModelWarning) as caught:
        model.fit(*([y] if X is None else [X, y]))
    assert [w.filename for w in caught if str(w.message) == "Look twice."] == [__file__]


def test_a_solver_at_its_limit_fails_a_check_and_warns_once():
    model = bm.GraphFusedLasso(alpha=5.0)
    with warnings.catch_warnings(action="error"):
        assert model.fit(*spectra()).verdict_.level == "good"
    with pytest.warns(bm.ModelWarning) as caught:
        model.set_params(max_iter=1).fit(*spectra())
    assert [w.category for w in caught] == [bm.ConvergenceWarning]
    assert model.verdict_.level == "fair"
    assert model.checks_.iloc[0].tolist()[:3] == ["duality gap", model.duality_gap_, False]
    assert model.verdict_.reasons[0] in render_page(model)


def test_the_gravest_failure_decides_the_level_and_comes_first():
    fine, slight = Check("a", 0, True, "Unseen.", "poor"), Check("b", np.nan, False, "Slight.")
    grave = Check("c", 9, False, "Grave.", "poor")
    assert weigh([fine], None).level == "good"
    assert weigh([fine, slight], None).level == "fair"
    verdict = weigh([fine, slight, grave], None)
    assert (verdict.level, verdict.reasons[:2]) == ("poor", ["Grave.", "Slight."])
