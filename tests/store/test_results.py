"""The output folder is written wholly or not at all."""

import errno
import itertools
import json
import os
import signal

import numpy as np
import pytest

from bscc_models import InputError
from bscc_models.errors import PartlyReplacedError
from bscc_models.store.atomic import write_file
from bscc_models.store.results import check_folder, json_bytes, write_folder


def results(word, table="labels.csv"):
    names = [table, "report.html", "summary.json"]
    return {table: word, "report.html": word, "summary.json": json_bytes({"files": names})}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_results_are_replaced_only_by_force_and_other_files_stay(tmp_path):
    (tmp_path / "notes.txt").write_bytes(b"mine")
    write_folder(tmp_path, results(b"old", "features.csv"), force=False)
    with pytest.raises(InputError, match="--force"):
        write_folder(tmp_path, results(b"new"), force=False)
    write_folder(tmp_path, results(b"new"), force=True)
    assert contents(tmp_path) == {**results(b"new"), "notes.txt": b"mine"}


@pytest.mark.parametrize("fault", [OSError(errno.ENOSPC, "full"), KeyboardInterrupt()], ids=repr)
@pytest.mark.parametrize("files_written", [0, 2])
def test_a_failed_write_changes_nothing(tmp_path, monkeypatch, fault, files_written):
    write_folder(tmp_path / "old", results(b"old"), force=False)
    for name in ("old", "new"):
        outcomes = iter([None] * files_written + [fault])

        def sync(_, outcomes=outcomes):
            if error := next(outcomes):
                raise error

        monkeypatch.setattr(os, "fsync", sync)
        with pytest.raises(type(fault)):
            write_folder(tmp_path / name, results(b"new"), force=True)
    assert [path.name for path in tmp_path.iterdir()] == ["old"]
    assert contents(tmp_path / "old") == results(b"old")


def test_ctrl_c_between_two_moves_waits_for_the_rest(tmp_path, monkeypatch):
    write_folder(tmp_path, results(b"old"), force=False)
    move = os.replace
    monkeypatch.setattr(os, "replace", lambda *a: (move(*a), signal.raise_signal(signal.SIGINT)))
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        write_folder(tmp_path, results(b"new"), force=True)
    signal.signal(signal.SIGINT, handler)
    assert contents(tmp_path) == results(b"new")


def test_a_file_is_no_folder(tmp_path):
    write_file(tmp_path / "taken", b"x")
    with pytest.raises(InputError, match="is a file"):
        check_folder(tmp_path / "taken" / "results", force=True)


def test_json_is_strict():
    text = json_bytes({"r_hat": np.float64("nan"), "sizes": np.arange(2), "ok": np.True_})
    assert json.loads(text) == {"r_hat": None, "sizes": [0, 1], "ok": True}


def locked(monkeypatch, is_locked):
    """Refuse to replace or remove some files, as Windows does when Excel has them open."""
    for real, position in ((os.replace, 1), (os.unlink, 0)):

        def guarded(*paths, real=real, position=position, **options):
            if not options and is_locked(os.path.basename(paths[position])):
                raise PermissionError(errno.EACCES, "Access is denied", str(paths[0]))
            return real(*paths, **options)

        monkeypatch.setattr(os, real.__name__, guarded)


@pytest.mark.parametrize("links", [True, False])
@pytest.mark.parametrize("name", ["features.csv", "labels.csv", "report.html", "summary.json"])
def test_a_file_that_is_open_elsewhere_rolls_the_others_back(tmp_path, monkeypatch, name, links):
    def refuse(*_, **__):
        raise OSError(errno.EPERM, "no hard links here")

    write_folder(tmp_path, results(b"old", "features.csv"), force=False)
    locked(monkeypatch, name.__eq__)
    if not links:
        monkeypatch.setattr(os, "link", refuse)
    with pytest.raises(PermissionError, match="close it") as caught:
        write_folder(tmp_path, results(b"new"), force=True)
    assert caught.value.filename == str(tmp_path / name)
    assert contents(tmp_path) == results(b"old", "features.csv")


def test_files_that_cannot_be_put_back_are_kept_and_pointed_to(tmp_path, monkeypatch):
    write_folder(tmp_path, results(b"old"), force=False)
    calls = itertools.count()
    locked(monkeypatch, lambda _: next(calls) > 0)
    with pytest.raises(PartlyReplacedError, match=r"'labels\.csv' could not be put back") as caught:
        write_folder(tmp_path, results(b"new"), force=True)
    (rescued,) = (path for path in tmp_path.iterdir() if path.is_dir())
    assert str(rescued) in str(caught.value)
    assert contents(rescued) == results(b"old")


@pytest.mark.skipif(os.name != "posix", reason="reads modes")
def test_results_get_the_permissions_of_any_new_file(tmp_path):
    tmp_path.chmod(0o2770)
    before = os.umask(0o007)
    try:
        for force in (False, True):
            write_folder(tmp_path / "out", results(b"x"), force)
        write_file(tmp_path / "out" / "prices.csv", b"x")
        (tmp_path / "plain").mkdir()
    finally:
        os.umask(before)
    assert (tmp_path / "out").stat().st_mode == (tmp_path / "plain").stat().st_mode
    assert {path.stat().st_mode & 0o777 for path in (tmp_path / "out").iterdir()} == {0o660}
