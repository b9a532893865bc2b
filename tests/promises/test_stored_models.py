"""What a release saved or pickled opens whole, and answers as it did."""

import io
import json
import pickle
import tomllib
import zipfile
from functools import cache

import numpy as np
import pandas as pd
import pytest
from packaging.version import Version
from sklearn.base import clone

import bscc_models as bm
from bscc_models.batch.config import parse_config
from bscc_models.batch.study import plan_study
from bscc_models.report.page import render_card
from tests.promises.fits import answers, attributes, recipes
from tests.promises.record import FOLDER

pytestmark = pytest.mark.filterwarnings("ignore::bscc_models.errors.InputWarning")


@cache
def archive(release):
    with zipfile.ZipFile(FOLDER / f"{release}.zip") as file:
        return {name: file.read(name) for name in file.namelist()}


def stored(suffix):
    """Run a test on each release's files of one kind."""
    releases = [path.stem for path in sorted(FOLDER.glob("*.zip"))]
    files = [(each, name) for each in releases for name in archive(each) if name.endswith(suffix)]
    files = [(release, name.removesuffix(suffix)) for release, name in files]
    return pytest.mark.parametrize(("release", "name"), files)


every_fit = stored(".npz")


def data_of(release, name):
    return recipes(pd.read_csv(io.BytesIO(archive(release)["table.csv"]), index_col=0))[name][1:]


def opened(release, file, folder):
    if file.endswith(".nc"):
        (folder / file).write_bytes(archive(release)[file])
        return bm.load(folder / file)
    writer = json.loads(archive(release)["libraries.json"])["pandas"]
    if Version(pd.__version__).release[:2] < Version(writer).release[:2]:
        pytest.skip("pandas does not read the pickles of its later versions")
    return pickle.loads(archive(release)[file])


def assert_unchanged(model, release, name):
    found = attributes(model) | answers(model, data_of(release, name)[0])
    for key, expected in np.load(io.BytesIO(archive(release)[f"{name}.npz"])).items():
        value = found[key] if key in found else getattr(model, key)
        if expected.dtype.kind == "f":
            np.testing.assert_allclose(value, expected, rtol=1e-6, atol=1e-9, err_msg=key)
        else:
            np.testing.assert_array_equal(value, expected, err_msg=key)


@every_fit
@pytest.mark.parametrize("form", ["nc", "pickle"])
def test_a_stored_fit_answers_as_it_did_and_saves_again(release, name, form, tmp_path):
    model = opened(release, f"{name}.{form}", tmp_path)
    assert_unchanged(model, release, name)
    assert (model.verdict_.level == "good") == model.checks_["passed"].all()
    assert type(model).__name__ in render_card(model)
    assert clone(model).get_params().keys() == type(model)().get_params().keys()
    if form == "pickle":
        assert_unchanged(bm.load(model.save(tmp_path / "again.nc")), release, name)


@pytest.mark.slow
@every_fit
@pytest.mark.exhaustive
def test_a_stored_fit_gives_its_report_and_its_draws(release, name, tmp_path):
    model = opened(release, f"{name}.nc", tmp_path)
    assert model.verdict_.headline in model.report(tmp_path / "report.html").read_text("utf-8")
    if getattr(model, "idata_", None) is not None:
        assert len(model.summary())
        assert model.log_likelihood().shape[:2] == (1 if name.endswith("svi") else 2, 16)
        assert model.to_arviz().posterior.sizes["draw"] == 16
        assert len(model.posterior_predictive(3)) == 3


@every_fit
def test_an_unfitted_pickle_gains_the_new_arguments_and_stays_unfitted(release, name, tmp_path):
    model = opened(release, f"{name}.unfitted.pickle", tmp_path)
    assert vars(model).keys() == vars(type(model)()).keys()


@stored(".toml")
def test_a_released_config_is_still_planned(release, name):
    config = tomllib.loads(archive(release)[f"{name}.toml"].decode())
    if "data_dir" in config:  # its data file is not distributed
        assert parse_config(config, reduced=False).estimators
    else:
        assert plan_study(config, replicates=1).fits
