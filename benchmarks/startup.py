"""The command line's start-up: help, and a first and a repeated ``bscc cluster`` on 200 rows."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
from sklearn.datasets import make_blobs

from benchmarks.common import show

BSCC = [sys.executable, "-c", "from bscc_models.cli import main; main()"]
LIBRARIES = "import numpyro, pandas, sklearn.cluster, xarray, arviz_stats, matplotlib.figure"


def measure(command: list[str], folder: str) -> dict[str, float]:
    """Run a process whose compilation cache is in ``folder``, and return its seconds."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    environment["XDG_CACHE_HOME"] = folder
    wall, before = time.perf_counter(), os.times()
    subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
    after = os.times()
    cpu = after.children_user + after.children_system - sum(before[2:4])
    return {"CPU s": cpu, "wall s": time.perf_counter() - wall}


def main() -> None:
    cluster = [*BSCC, "cluster", "table.csv", "--out", "results", "--force"]
    runs = [
        ("bscc --help", "under 0.5 s", [*BSCC, "--help"]),
        ("importing the libraries alone", "baseline", [sys.executable, "-c", LIBRARIES]),
        ("bscc cluster, empty cache", "baseline", cluster),
        ("bscc cluster, repeated", "about 10 s", cluster),
    ]
    with tempfile.TemporaryDirectory() as folder:
        X = make_blobs(200, 10, centers=3, random_state=0)[0]
        pd.DataFrame(X).add_prefix("x").to_csv(Path(folder) / "table.csv", index=False)
        rows = [{"work": work, **measure(run, folder), "target": aim} for work, aim, run in runs]
    show(rows, "Start-up")


if __name__ == "__main__":
    main()
