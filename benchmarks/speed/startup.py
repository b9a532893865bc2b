"""The command line's start-up: help, and a first and a repeated ``bscc cluster`` on 200 rows."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.datasets import make_blobs

from benchmarks.common import show, timed
from benchmarks.speed.measure import Figure

BSCC = [sys.executable, "-c", "from bscc_models.cli import main; main()"]
CLUSTER = [*BSCC, "cluster", "table.csv", "--out", "results", "--force"]
LIBRARIES = "import numpyro, pandas, sklearn.cluster, xarray, arviz_stats, matplotlib.figure"
REPEATED = {
    "bscc --help": [*BSCC, "--help"],
    "importing the libraries alone": [sys.executable, "-c", LIBRARIES],
    "bscc cluster --method map": [*CLUSTER, "--method", "map"],
    "bscc cluster, repeated": CLUSTER,
}


def command_line() -> list[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        X = make_blobs(200, 10, centers=3, random_state=0)[0]
        pd.DataFrame(X).add_prefix("x").to_csv(Path(folder) / "table.csv", index=False)
        seconds = {"bscc cluster, empty cache": _seconds(CLUSTER, folder)}
        rounds = [[_seconds(command, folder) for command in REPEATED.values()] for _ in range(3)]
    seconds |= dict(zip(REPEATED, np.median(rounds, axis=0), strict=True))
    show([{"work": work, "wall s": value} for work, value in seconds.items()], "New processes")
    return [
        Figure("bscc --help: seconds", seconds["bscc --help"], most=0.5),
        Figure("bscc cluster, repeated: seconds", seconds["bscc cluster, repeated"], most=10),
    ]


def _seconds(command: list[str], folder: str) -> float:
    """Run a process whose compilation cache is in ``folder``."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    environment["XDG_CACHE_HOME"] = folder
    with timed() as elapsed:
        subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
    return elapsed.wall
