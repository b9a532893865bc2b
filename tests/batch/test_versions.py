"""A batch that a release began.

Each fixture is what that version left of one batch.toml when interrupted inside its seventh fit's
chains, and whole.csv is its table of an uninterrupted run.
"""

import json
import shutil
from pathlib import Path

import jax
import pandas as pd
import pytest

import bscc_models as bm
from bscc_models.cli import run
from samplers.runner import dispatch

FIXTURES = Path(__file__).resolve().parents[1] / "fixtures"
CONFIG, WRITTEN_WITH_JAX = FIXTURES / "batch-0.1.0" / "batch.toml", "0.10.2"

pytestmark = pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])


@pytest.fixture
def folder(tmp_path, release):
    return shutil.copytree(FIXTURES / f"batch-{release}" / "half-done", tmp_path / "out")


def test_it_resumes_whole_and_says_that_versions_are_mixed(release, folder, monkeypatch, capsys):
    chunks, advance = [], dispatch.advance_chain
    monkeypatch.setattr(dispatch, "advance_chain", lambda *a: chunks.append(0) or advance(*a))
    assert run(["run", CONFIG, "--out", folder, "--jobs", 1, "--quiet"]) == 0

    results, whole = pd.read_csv(folder / "results.csv"), pd.read_csv(CONFIG.with_name("whole.csv"))
    same = [name for name in whole if not name.endswith("seconds")]
    pd.testing.assert_frame_equal(results[same], whole[same])
    assert results["version"].tolist() == 6 * [release] + 2 * [bm.__version__]
    # Of three stored chunks a chain, the first is redone unless its file names this very program.
    # Another JAX starts the chains afresh.
    reused = {"0.1.0": 2, "0.2.0": 3}[release] * (jax.__version__ == WRITTEN_WITH_JAX)
    assert len(chunks) == 2 * (5 + 5 - reused)
    for text in (capsys.readouterr().err, (folder / "report.html").read_text("utf-8")):
        assert f"version {release} made 6 fits" in text
    counts = json.loads((folder / "summary.json").read_text())["fits_by_version"]
    assert counts == {release: 6, bm.__version__: 2}


def test_python_is_warned_too_and_the_old_fits_can_be_redone(folder):
    with pytest.warns(bm.InputWarning, match="--refit-old"):
        bm.run_study(CONFIG, folder)
    assert set(bm.run_study(CONFIG, folder, refit_old=True).results["version"]) == {bm.__version__}
    assert "--refit-old" not in (folder / "report.html").read_text("utf-8")
