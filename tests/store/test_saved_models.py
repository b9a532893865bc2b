"""Every estimator survives saving, and the files that earlier versions wrote still open."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import bscc_models
from bscc_models import compare, load
from bscc_models.estimators.base import Estimator
from bscc_models.report.page import render_card
from tests.cases import NAMES, case, fitted

FIXTURES = sorted((Path(__file__).parents[1] / "fixtures").glob("format-*/*.nc"))


@pytest.mark.slow
def test_every_estimator_has_a_case_and_a_fixture():
    exported = [getattr(bscc_models, name) for name in bscc_models.__all__]
    estimators = {e.__name__ for e in exported if isinstance(e, type) and issubclass(e, Estimator)}
    assert estimators == set(NAMES) == {path.stem for path in FIXTURES}


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_a_fit_comes_back_whole(name, tmp_path):
    model, answer = fitted(name), case(name).answer
    again = load(model.save(tmp_path / "model.nc"))
    assert vars(again).keys() == vars(model).keys()
    np.testing.assert_array_equal(answer(again), answer(model))
    np.testing.assert_array_equal(answer(pickle.loads(pickle.dumps(again))), answer(model))
    if getattr(model, "idata_", None) is not None:
        xr.testing.assert_identical(again.idata_, model.idata_)
        assert compare([model, again])["elpd_diff"].max() == 0


@pytest.mark.parametrize("path", FIXTURES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_files_of_every_format_open_and_predict_as_they_did(path):
    model, expected = load(path), json.loads(path.with_suffix(".json").read_text())
    assert case(path.stem).answer(model).tolist() == pytest.approx(expected)
    assert path.stem in render_card(model)
