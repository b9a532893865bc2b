"""Saved models: every kind of attribute comes back, and bad files are refused."""

import arviz
import h5py
import jax.numpy as jnp
import networkx
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse

import bscc_models
from bscc_models import Graph, InputError, load
from bscc_models.estimators.base import BayesianEstimator
from bscc_models.posterior.idata import to_datatree
from bscc_models.store import catalog
from bscc_models.store.codec import decode
from samplers.scales import PRIORS


class Toy(BayesianEstimator):
    def __init__(self, graph=None, random_state=None):
        self.graph, self.random_state = graph, random_state

    def fit(self, X):
        table = self._fit_table(X)
        rng = np.random.default_rng(0)
        self.seed_ = 5
        idata = to_datatree(
            {"mean": rng.normal(size=(4, 200, 2)), "scale": rng.normal(size=(4, 200))},
            sample_stats={"accepted": rng.random((4, 200)) < 0.5},
            observed_data={"X": table.values},
            dims={"mean": ["feature"], "X": ["row", "feature"]},
            coords={"feature": self._feature_names(), "row": self.row_ids_},
        )
        self._set_posterior(idata)
        return self


@pytest.fixture
def toy(monkeypatch):
    monkeypatch.setitem(vars(bscc_models), "Toy", Toy)
    X = pd.DataFrame({"é": [1.0, 2, 3], "b": [4.0, 5, 7]}, index=["007", 2, ("x", 1)])
    return Toy().fit(X)


def test_draws_names_and_diagnostics_come_back(toy, tmp_path):
    again = load(toy.save(tmp_path / "deep" / "model.nc"))
    xr.testing.assert_identical(again.idata_, toy.idata_)
    assert again.idata_["sample_stats"]["accepted"].dtype == bool
    assert again.row_ids_.tolist() == ["007", 2, ("x", 1)]
    pd.testing.assert_frame_equal(again.diagnostics_.table, toy.diagnostics_.table)
    pd.testing.assert_frame_equal(again.summary(), toy.summary())


def test_arviz_opens_the_file_and_the_estimator(toy, tmp_path):
    opened = arviz.from_netcdf(str(toy.save(tmp_path / "model.nc")))
    assert list(arviz.summary(opened, var_names=["mean"]).index) == ["mean[é]", "mean[b]"]
    assert len(arviz.summary(toy.to_arviz())) == 3


@pytest.mark.parametrize(
    "value",
    [
        None,
        [1, 2.5, "x", True, float("inf")],
        {1: (2, 3), "type": {"a": None}},
        np.array([[True, False]]),
        np.arange(3, dtype=np.int8),
        np.array(2.5),
        np.empty((0, 2)),
        np.array(["a", "bc"]),
        np.array(["2020-01-01"], dtype="datetime64[D]"),
    ],
    ids=str,
)
def test_plain_values_come_back(toy, tmp_path, value):
    toy.extra_ = value
    again = load(toy.save(tmp_path / "model.nc")).extra_
    np.testing.assert_equal(again, value)
    assert type(again) is type(value)
    assert getattr(again, "dtype", None) == getattr(value, "dtype", None)


def test_frames_graphs_and_matrices_come_back(toy, tmp_path):
    frame = pd.DataFrame({"n": [1, 2], "x": [0.5, np.nan], "s": ["a", "b"]}, index=["p", "q"])
    toy.extra_ = [frame, Graph.lattice(2, 3), sparse.eye_array(3), jnp.ones(2), toy.idata_]
    table, graph, matrix, ones, tree = load(toy.save(tmp_path / "model.nc")).extra_
    pd.testing.assert_frame_equal(table, frame)
    np.testing.assert_array_equal(graph.edges, Graph.lattice(2, 3).edges)
    assert graph.shape == (2, 3)
    np.testing.assert_array_equal(matrix.toarray(), np.eye(3))
    np.testing.assert_array_equal(ones, [1, 1])
    xr.testing.assert_identical(tree, toy.idata_)


def test_other_libraries_arguments_are_saved_as_ours(toy, tmp_path):
    toy.set_params(graph=networkx.path_graph(3), random_state=np.random.default_rng(0))
    again = load(toy.save(tmp_path / "model.nc"))
    assert (again.graph.n_edges, again.random_state) == (2, 5)
    assert isinstance(toy.graph, networkx.Graph)


def test_what_would_need_pickle_is_refused_and_the_old_file_stays(toy, tmp_path):
    before = toy.save(tmp_path / "model.nc").read_bytes()
    toy.extra_ = print
    with pytest.raises(InputError, match="pickle"):
        toy.save(tmp_path / "model.nc")
    assert (tmp_path / "model.nc").read_bytes() == before


@pytest.mark.parametrize("name", ["pathlib:Path", "bscc_models.store.saved:Path", "Outcome"])
def test_a_file_cannot_name_a_foreign_class(name):
    with pytest.raises(ValueError, match="not one of the project's records"):
        decode({"type": "record", "class": name, "fields": {}}, {})


@pytest.mark.parametrize("name", catalog.RECORDS)
def test_the_catalog_finds_each_record_and_its_name(name):
    assert catalog.record_name(catalog.record_class(name)) == name


def test_every_prior_can_be_saved():
    assert all(catalog.record_name(prior) for prior in PRIORS.values())


def test_a_file_names_no_module_and_opens_after_a_class_has_moved(toy, tmp_path, monkeypatch):
    path = toy.set_params(graph=Graph.chain(3)).save(tmp_path / "model.nc")
    with h5py.File(path) as file:
        manifest = file["bscc_estimator/manifest"][:].tobytes()
    assert b'"class": "Graph"' in manifest
    assert b"bscc_models." not in manifest
    monkeypatch.setitem(catalog.RECORDS, "Graph", "types:SimpleNamespace")
    assert type(load(path).graph).__name__ == "SimpleNamespace"


def test_an_estimator_upgrades_an_old_state_with_its_draws_in_place(toy, tmp_path, monkeypatch):
    def upgrade(self, stored):
        if "total_" not in stored:
            self.total_ = float(self.idata_["posterior"]["scale"].sum())

    del toy.graph
    path, pickled = toy.save(tmp_path / "model.nc"), dict(vars(toy))
    monkeypatch.setattr(Toy, "_upgrade", upgrade)
    unpickled = object.__new__(Toy)
    unpickled.__setstate__(pickled)
    for again in (load(path), unpickled):
        assert (again.graph, again.total_) == (None, toy.idata_["posterior"]["scale"].sum())


@pytest.mark.parametrize("share", [0.01, 0.5, 0.999])
def test_a_truncated_file_is_refused(toy, tmp_path, share):
    path = toy.save(tmp_path / "model.nc")
    content = path.read_bytes()
    path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(InputError, match="cut short or damaged"):
        load(path)


def test_a_changed_draw_is_noticed(toy, tmp_path):
    path = toy.save(tmp_path / "model.nc")
    draw = toy.idata_["posterior"]["mean"].to_numpy()[1, 7, 0].tobytes()
    path.write_bytes(path.read_bytes().replace(draw, bytes(8)))
    with pytest.raises(InputError, match="checksum"):
        load(path)


def test_foreign_absent_and_newer_files_are_refused(toy, tmp_path):
    path = tmp_path / "model.nc"
    with pytest.raises(InputError, match="no saved model"):
        load(tmp_path)
    path.write_text("a,b\n1,2\n")
    with pytest.raises(InputError, match="not a model saved by"):
        load(path)
    xr.Dataset({"x": ("n", [1.0])}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(InputError, match="a netCDF file, but not a model"):
        load(path)
    with h5py.File(toy.save(path), "r+") as file:
        file.attrs["bscc_format_version"] = 99
    with pytest.raises(InputError, match=r"format 99.*Upgrade"):
        load(path)
