"""A job too large is refused before it is read, and one that takes long says what it is doing."""

import time

import numpy as np
import pytest
from PIL import Image

import bscc_models as bm
from bscc_models import validation
from bscc_models.cli import run
from bscc_models.tables import formats, images
from samplers import progress


@pytest.mark.parametrize("name", ["image.png", "series.csv"])
def test_a_file_too_large_to_denoise_is_refused_unread(name, tmp_path, monkeypatch, capsys):
    Image.fromarray(np.zeros((500, 500), "u1")).save(tmp_path / "image.png")
    (tmp_path / "series.csv").write_text("y\n" + "1.5\n" * 100_000)
    monkeypatch.setattr(validation, "available_memory", lambda: 5e8)
    monkeypatch.delattr(formats, "decode")
    monkeypatch.delattr(images, "_pixels")
    assert run(["denoise", tmp_path / name, "--out", tmp_path / "out"]) == 2
    assert "Denoising" in capsys.readouterr().err


@pytest.mark.parametrize("shape", [(500, 500), (100_000,)])
def test_so_is_an_array_before_its_graph_is_built(shape, monkeypatch):
    monkeypatch.setattr(validation, "available_memory", lambda: 5e8)
    monkeypatch.delattr(bm.Graph, "lattice")
    with pytest.raises(bm.InputError, match=r"Denoising .* Fit it in parts"):
        bm.TLoHoDenoiser().fit(np.zeros(shape))


def test_a_log_gets_lines_of_progress_from_nested_steps(monkeypatch, capsys):
    monkeypatch.setattr(progress, "FIRST_LINE", 0.01)
    heard = ""
    with progress.showing_progress(True), progress.showing_progress(False):
        progress.report("sampling", 1, 4)
        for _ in range(1000):
            if "sampling, 25%" in (heard := heard + capsys.readouterr().err):
                break
            time.sleep(0.01)
    assert "progress: sampling, 25%" in heard
