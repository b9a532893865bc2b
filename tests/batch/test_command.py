"""``bscc run`` on a config from a stranger, and on a machine with limits."""

import errno
import os
import subprocess
import sys
import unicodedata

import numpy as np
import pytest

import bscc_models as bm
from bscc_models.batch import processes, study
from bscc_models.cli import run
from tests.batch.doubles import Threshold

MOONS = '[[data]]\nsimulator = "half_moons"\n'
THRESHOLD = '[[estimators]]\nmodel = "tests.batch.doubles.Threshold"\n'


@pytest.fixture
def bscc_run(tmp_path):
    def command(text, *options):
        (tmp_path / "batch.toml").write_text(text)
        return run(["run", tmp_path / "batch.toml", "--out", tmp_path / "out", *options])

    return command


def test_a_dry_run_names_a_foreign_module_and_does_not_import_it(
    bscc_run, tmp_path, monkeypatch, capsys
):
    (tmp_path / "theirs").mkdir()
    (tmp_path / "theirs" / "__init__.py").write_text("raise RuntimeError('imported')")
    monkeypatch.syspath_prepend(tmp_path)
    models = ["theirs.inner.A", "sklearn_theirs.B", "sklearn.cluster.KMeans", "ConvexClustering"]
    text = MOONS + "".join(f'[[estimators]]\nmodel = "{name}"\n' for name in models)
    assert bscc_run(text, "--dry-run") == 0
    said = capsys.readouterr().out
    assert [line.split("'")[1] for line in said.splitlines() if "would import" in line] == [
        "theirs.inner",
        "sklearn_theirs",
    ]
    assert said.count(": 1 fit\n") == 4
    assert bscc_run(text + "params.gama = 1", "--dry-run") == 2
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("options", [["--dry-run"], ["--jobs", 1], ["--data-dir", "\x1b[2J"]])
def test_control_characters_in_names_do_not_reach_the_terminal(bscc_run, capsys, options):
    name = r'"a\u001b[2J\u0007\u009b\r\nforged"'
    text = f"{MOONS}name = {name}\n{THRESHOLD}name = {name}\ngrid.fault = ['raise', {name}]"
    if "--data-dir" in options:
        text = text.replace("simulator", "path")
    bscc_run(text, *options)
    said = "".join(capsys.readouterr())
    assert "[2J" in said
    assert {c for c in said if unicodedata.category(c) == "Cc"} == {"\n"}
    assert "\nforged" not in said


def test_a_table_that_is_open_elsewhere_leaves_all_tables_as_they_were(
    bscc_run, tmp_path, monkeypatch, capsys
):
    def tables():
        return {path.name: path.read_bytes() for path in (tmp_path / "out").glob("*.*")}

    def replace(source, target, real=os.replace):
        if target.name == "summary.csv":
            raise PermissionError(errno.EACCES, "Access is denied")
        real(source, target)

    assert bscc_run(MOONS + THRESHOLD) == 0
    before = tables()
    monkeypatch.setattr(os, "replace", replace)
    assert bscc_run("replicates = 2\n" + MOONS + THRESHOLD) == 1
    assert tables() == before
    assert f"close it ({tmp_path / 'out' / 'summary.csv'})" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("jobs", "gigabytes", "started"), [(-1, 50, 4), (-2, 50, 3), (6, 50, 6), (-1, 2.5, 2)]
)
def test_workers_follow_the_cores_and_the_memory(bscc_run, monkeypatch, jobs, gigabytes, started):
    seen = []

    def here(todo, hardware, deliver, count):
        seen.append(count)
        study.run_jobs(todo, hardware, deliver)

    monkeypatch.setattr(study, "run_in_processes", here)
    monkeypatch.setattr("samplers.limits.available_cores", lambda: 4)
    monkeypatch.setattr(processes, "shared_memory", lambda: gigabytes * 1e9)
    assert bscc_run("replicates = 8\n" + MOONS + THRESHOLD, "--jobs", jobs) == 0
    assert seen == [started]


def test_fit_many_takes_n_jobs_and_zero_jobs_are_refused(bscc_run):
    (fit,) = bm.fit_many(Threshold(), [np.eye(2)], n_jobs=-1)
    assert fit.model.labels_.tolist() == [0, 1]
    assert bscc_run(MOONS + THRESHOLD, "--jobs", 0) == 2


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs ulimit -v")
def test_a_table_beyond_ulimit_is_refused_though_the_machine_might_hold_it(tmp_path):
    (tmp_path / "batch.toml").write_text(MOONS + "params.n_rows = 50_000_000\n" + THRESHOLD)
    program = (
        "import resource; resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, -1));"
        "from bscc_models.cli import main; main()"
    )
    words = [sys.executable, "-c", program, "run", tmp_path / "batch.toml", "--out", tmp_path]
    done = subprocess.run(words, capture_output=True, text=True)
    assert done.returncode == 2
    assert "needs about 4.8 GB" in done.stderr
