"""The command line in new processes: help, and first and repeated fits of 200 rows."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from sklearn.datasets import make_blobs

from benchmarks.common import show, timed
from benchmarks.speed.measure import Figure

STOPWATCH = (
    "import atexit, time; atexit.register(lambda: print(time.process_time(), time.thread_time()))"
)
BSCC = "from bscc_models.cli import main; main()"
LIBRARIES = "import numpyro, pandas, sklearn.cluster, xarray, arviz_stats, matplotlib.figure"
OUTPUT = ["--out", "results", "--force", "--seed", "0"]
FITS = {
    "bscc cluster": [BSCC, "cluster", "table.csv", *OUTPUT],
    "bscc denoise, plain noise": [BSCC, "denoise", "plain.csv", *OUTPUT],
    "bscc denoise, memory": [BSCC, "denoise", "memory.csv", *OUTPUT],
}
FLOORS = {
    "bscc --help": [BSCC, "--help"],
    "importing the libraries alone": [LIBRARIES],
    "bscc cluster --method map": [*FITS["bscc cluster"], "--method", "map"],
}


def command_line(rounds: int = 3) -> list[Figure]:
    again = FLOORS | {f"{work}, repeated": command for work, command in FITS.items()}
    with tempfile.TemporaryDirectory() as folder:
        _write_data(Path(folder))
        seconds = {f"{work}, empty cache": _seconds(each, folder) for work, each in FITS.items()}
        turns = [[_seconds(command, folder) for command in again.values()] for _ in range(rounds)]
    seconds |= dict(zip(again, np.median(turns, axis=0), strict=True))
    columns = ("wall s", "CPU s", "of the main thread")
    rows = [{"work": work, **dict(zip(columns, s, strict=True))} for work, s in seconds.items()]
    show(rows, "New processes")
    targets = {"bscc --help": 0.5} | {f"{work}, repeated": 10 for work in FITS}
    return [Figure(f"{work}: seconds", seconds[work][0], most=s) for work, s in targets.items()]


def _write_data(folder: Path) -> None:
    """Three blobs in ten columns, and four levels in noise without and with memory."""
    X = make_blobs(200, 10, centers=3, random_state=0)[0]
    pd.DataFrame(X).add_prefix("x").to_csv(folder / "table.csv", index=False)
    shocks, levels = np.random.default_rng(0).normal(size=200), np.repeat([0, 3, 1, 4], 50)
    for name, memory in {"plain": 0.0, "memory": 0.5}.items():
        y = levels + lfilter([0.7], [1, -memory], shocks)
        pd.DataFrame({"y": y}).to_csv(folder / f"{name}.csv", index=False)


def _seconds(command: list[str], folder: str) -> list[float]:
    """Run a process whose compilation cache is in ``folder``; return its three times."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    environment["XDG_CACHE_HOME"] = folder
    line = [sys.executable, "-c", f"{STOPWATCH}; {command[0]}", *command[1:]]
    with timed() as elapsed:
        done = subprocess.run(line, cwd=folder, env=environment, check=True, capture_output=True)
    return [elapsed.wall, *map(float, done.stdout.split()[-2:])]
