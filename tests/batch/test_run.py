import json

import numpy as np
import pandas as pd
import psutil
import pytest
from sklearn.metrics import rand_score

import bscc_models as bm
from bscc_models.cli import run
from bscc_models.studies.moons import simulate_half_moons
from samplers.runner import dispatch
from tests.batch.doubles import Sampled, Threshold
from tests.checks import counting_compilations

MOONS = {"simulator": "half_moons", "params": {"n_rows": 20}}
SIGNAL = {"simulator": "regions", "params": {"side": 3, "n_regions": 2}}
THRESHOLD = {"model": "tests.batch.doubles.Threshold"}
SAMPLED = {"model": "tests.batch.doubles.Sampled"}


def config(replicates=3, **entry):
    return {"replicates": replicates, "data": [MOONS], "estimators": [THRESHOLD | entry]}


def untimed(results):
    return results.loc[:, ~results.columns.str.endswith("seconds")]


@pytest.fixture
def fitted(monkeypatch):
    """The level of each Threshold that has been fitted."""
    levels, fit = [], Threshold.fit

    def spy(self, X, y=None):
        levels.append(self.level)
        return fit(self, X)

    monkeypatch.setattr(Threshold, "fit", spy)
    return levels


def test_each_row_can_be_redone_by_hand_and_the_summary_is_their_mean(tmp_path):
    summary = bm.run_study(config(grid={"level": [0.0, 1.0]}), tmp_path).summary
    results = pd.read_csv(tmp_path / "results.csv")
    for row in results.itertuples():
        X, labels, _ = simulate_half_moons(20, seed=row.data_seed)
        assert row.rand == pytest.approx(rand_score(labels, X[:, 1] > row.param_level))
    by_level = results.groupby("param_level")["rand"]
    np.testing.assert_allclose(summary["rand"], by_level.mean())
    np.testing.assert_allclose(summary["rand_se"], by_level.std() / np.sqrt(3))
    assert "Threshold (level=1.0)" in (tmp_path / "report.html").read_text("utf-8")


def test_best_by_takes_each_replicates_best_and_says_so(tmp_path):
    results, summary = bm.run_study(
        config(5, grid={"level": [-0.2, 0.2]}, best_by="rand"), tmp_path
    )
    best = results.groupby("replicate")["rand"].max().mean()
    assert summary["rand"].tolist() == [pytest.approx(best)]
    assert best > results.groupby("param_level")["rand"].mean().max()
    assert "uses the truth" in (tmp_path / "report.html").read_text("utf-8")


def test_a_path_is_scored_at_its_best_step_and_models_and_figures_are_kept(tmp_path):
    gammas = [0.01, 1.0, 30.0, 1e4]
    entry = {"model": "ConvexClustering", "params": {"gamma": 1.0, "n_neighbors": 3}}
    entry |= {"path": {"values": gammas}, "best_by": "rand", "figure": True}
    given = {"data": MOONS, "estimators": entry, "save_models": True}
    row = bm.run_study(given, tmp_path).results.iloc[0]
    path = bm.load(tmp_path / "models" / f"{row['fit']}.nc").path(gammas)
    rands = [rand_score(np.arange(20) >= 10, labels) for labels in path.labels]
    assert (row["rand"], row["path_value"]) == pytest.approx((max(rands), gammas[np.argmax(rands)]))
    assert (tmp_path / "figures" / f"{row['fit']}.png").read_bytes().startswith(b"\x89PNG")


def test_the_slides_methods_get_the_scores_of_their_own_study(tmp_path):
    from bscc_models.studies.segment_methods import run_method, score_method
    from bscc_models.studies.segmentation import simulate_purchases

    entry = {"model": "DengMethod", "params": {"method": "M1"}}
    given = {"data": {"simulator": "purchases"}, "estimators": entry}
    row = bm.run_study(given, tmp_path).results.iloc[0]
    parts = simulate_purchases(seed=row["data_seed"]).split()
    expected = score_method(run_method("M1", *parts), *parts)
    assert expected.keys() >= {"auc", "f1", "frobenius_error", "n_clusters"}
    assert row[list(expected)].to_dict() == pytest.approx(expected)


def test_a_route_can_be_planted_on_a_graph_that_names_its_nodes(tmp_path):
    (tmp_path / "roads.csv").write_text("source,target\nash,elm\nelm,oak\noak,yew\nyew,fir\n")
    data = {"simulator": "planted_route", "graph": str(tmp_path / "roads.csv")}
    data["params"] = {"length": 1, "width": 0, "noise": 0.0}
    entry = {"model": "GraphFusedLasso", "params": {"alpha": 0.01}}
    results = bm.run_study({"data": data, "estimators": entry}, tmp_path / "out").results
    assert results["rand"].tolist() == [1]


def test_a_failure_or_a_warning_is_recorded_and_the_rest_go_on(tmp_path, capsys):
    (tmp_path / "batch.toml").write_text(
        'data.simulator = "half_moons"\n[[estimators]]\nmodel = "tests.batch.doubles.Threshold"\n'
        'grid.fault = ["raise", "warn", "none"]'
    )
    assert run(["run", tmp_path / "batch.toml", "--out", tmp_path / "out", "--jobs", "1"]) == 1
    results = pd.read_csv(tmp_path / "out" / "results.csv", keep_default_na=False)
    assert results["status"].tolist() == ["failed", "ok", "ok"]
    assert results["error"].tolist() == ["RuntimeError: it broke", "", ""]
    assert results["warnings"].tolist() == ["", "Not quite there.", ""]
    assert "1 fit failed" in capsys.readouterr().err


def test_a_second_run_redoes_only_what_is_missing_or_damaged(tmp_path, fitted):
    first = bm.run_study(config(), tmp_path).results
    (tmp_path / "fits" / f"{first['fit'][0]}.json").write_text('{"id": "')
    (tmp_path / "fits" / f"{first['fit'][1]}.json").unlink()
    second = bm.run_study(config(), tmp_path).results
    assert len(fitted) == 3 + 2
    pd.testing.assert_frame_equal(untimed(first), untimed(second))


def test_a_changed_config_is_noticed(tmp_path, fitted):
    bm.run_study(config(1, grid={"level": [1, 2]}), tmp_path)
    table, changed = (tmp_path / "results.csv").read_bytes(), config(1, grid={"level": [2, 3]})
    with pytest.raises(bm.InputError, match=r"has changed.*of its 2 fits, 1 would.*--update"):
        bm.run_study(changed, tmp_path)
    assert (tmp_path / "results.csv").read_bytes() == table
    assert bm.run_study(changed, tmp_path, update=True).results["param_level"].tolist() == [2, 3]
    bm.run_study(config(1, grid={"level": [2, 3, 4]}), tmp_path)
    assert fitted == [1, 2, 3, 4]
    (tmp_path / "fits" / "mine.txt").write_text("kept")
    bm.run_study(changed, tmp_path, force=True)
    assert fitted == [1, 2, 3, 4, 2, 3]
    assert (tmp_path / "fits" / "mine.txt").exists()


def test_changed_data_are_noticed_and_a_moved_file_is_not(tmp_path, fitted):
    def study(name, text):
        (tmp_path / name).write_text(text)
        data = {"path": str(tmp_path / name), "name": "mine"}
        bm.run_study(config(1) | {"data": data}, tmp_path / "out")

    study("a.csv", "u,v\n1,2\n3,-4\n5,7\n")
    study("b.csv", "u;v\r\n1;2\r\n3;-4\r\n5;7\r\n")
    assert len(fitted) == 1
    with pytest.raises(bm.InputError, match="has changed"):
        study("a.csv", "u,v\n1,2\n3,-4\n5,8\n")


@pytest.mark.parametrize("name", ["results.csv", "model.nc"])
def test_other_results_are_not_overwritten(tmp_path, name):
    (tmp_path / name).write_text("precious")
    with pytest.raises(bm.InputError, match="already holds results"):
        bm.run_study(config(), tmp_path, update=True)


def test_an_absent_device_stops_the_run_before_it_writes(tmp_path):
    with pytest.raises(bm.InputError, match="no 'tpu' device"):
        bm.run_study(config(), tmp_path / "out", device="tpu")
    assert not (tmp_path / "out").exists()


def test_an_interrupted_fit_resumes_inside_its_chains(tmp_path, monkeypatch):
    entry = SAMPLED | {"params": {"num_samples": 200}}
    given = {"checkpoint_seconds": 0, "data": SIGNAL, "estimators": entry}
    whole = bm.run_study(given, tmp_path / "whole").results
    chunks, advance = [], dispatch.advance_chain

    def interrupted(*arguments):
        chunks.append(arguments[-1].iteration)
        if len(chunks) == 11:
            raise KeyboardInterrupt
        return advance(*arguments)

    monkeypatch.setattr(dispatch, "advance_chain", interrupted)
    with bm.execution(threads=1):
        with pytest.raises(KeyboardInterrupt):
            bm.run_study(given, tmp_path / "cut")
        resumed = bm.run_study(given, tmp_path / "cut").results
    assert chunks.count(0) == 2  # once a chain
    pd.testing.assert_frame_equal(untimed(resumed), untimed(whole))
    assert not (tmp_path / "cut" / "chains").exists()


def test_vectorised_fits_give_the_table_of_threaded_ones(tmp_path):
    given = {"replicates": 3, "data": SIGNAL, "estimators": SAMPLED | {"grid": {"shift": [0, 1]}}}
    threaded = bm.run_study(given, tmp_path / "threads").results
    with counting_compilations() as seen:
        vectorised = bm.run_study(given | {"chain_method": "vectorized"}, tmp_path / "vmap").results
    assert [str(name) for name in seen if "advance_batch" not in str(name)] == []
    assert len(seen) == 1
    pd.testing.assert_frame_equal(untimed(vectorised), untimed(threaded))


@pytest.mark.parametrize("method", ["threads", "vectorized"])
def test_fit_many_returns_what_single_fits_would(method):
    signals = [np.zeros(9), np.ones(9), np.full(9, np.nan)]
    fits = bm.fit_many(Sampled(), signals, {"shift": [0, 5]}, chain_method=method)
    assert [(fit.data, fit.params["shift"]) for fit in fits[:3]] == [(0, 0), (0, 5), (1, 0)]
    assert len({fit.model.random_state for fit in fits[:4]}) == 4
    for fit in fits[:4]:
        alone = Sampled(**fit.params, random_state=fit.model.random_state).fit(signals[fit.data])
        np.testing.assert_allclose(fit.model.draws_, alone.draws_, atol=1e-12)
    assert all(fit.model is None and isinstance(fit.error, bm.NumericalError) for fit in fits[4:])


def test_fit_many_refuses_a_bare_table_and_a_misspelt_argument():
    with pytest.raises(bm.InputError, match="must be a list"):
        bm.fit_many(Threshold(), np.ones((5, 2)))
    with pytest.raises(bm.InputError, match="Did you mean 'level'"):
        bm.fit_many(Threshold(), [np.ones((5, 2))], {"levl": [1]})


@pytest.mark.slow
def test_a_fifty_point_grid_compiles_once_and_two_hundred_fits_hold_no_memory(
    tmp_path, monkeypatch
):
    sizes, fit = [], Sampled.fit

    def watched(self, y):
        sizes.append(psutil.Process().memory_info().rss)
        return fit(self, y)

    monkeypatch.setattr(Sampled, "fit", watched)
    data = {"simulator": "regions", "params": {"side": 30}}  # 0.9 MB of draws a fit
    entry = SAMPLED | {"grid": {"shift": {"start": 0.1, "stop": 10, "points": 50}}}
    with counting_compilations() as seen:
        bm.run_study({"replicates": 4, "data": data, "estimators": entry}, tmp_path)
    assert len(seen) == 2  # the start and the chunk
    counts = json.loads((tmp_path / "summary.json").read_text())["results"]
    assert counts == {"fits": 200, "failed": 0}
    assert max(sizes[150:]) - max(sizes[:50]) < 25e6
