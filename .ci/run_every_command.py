"""Run each command of an installed bscc-models on small tables, in the current folder."""

import subprocess
import sys
from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd

from bscc_models.cli.app import COMMANDS

SHORT = "--num-chains 2 --num-warmup 20 --num-samples 20 --quiet"
LINES = [
    f"cluster table.xlsx --ignore y,bought --clusters 2 {SHORT} --out cluster",
    f"regress table.csv --response y --ignore bought --graph chain {SHORT} --out regress",
    f"denoise table.csv --value a --id id --graph chain {SHORT} --out denoise",
    "segment table.csv --response bought --graph-features a,b --covariates c --alpha 1 --out buy",
    "price buy table.csv --price c --cost -3 --low -2 --high 2 --out prices.csv",
    "predict cluster table.csv --out predictions.csv",
    "report cluster --out again.html",
    "sample-more --num-samples 10 --quiet denoise",
    "check-device --kernel series",
    "run batch.toml --jobs 2 --out batch",
]


def main() -> None:
    for package in ("bscc_models", "samplers"):
        assert Path(str(files(package))).is_relative_to(sys.prefix), f"{package} is not installed"
        assert (files(package) / "py.typed").is_file(), f"{package} lacks py.typed"
    assert {line.split()[0].replace("-", "_") for line in LINES} == set(COMMANDS), (
        "a command has no line here"
    )

    rng = np.random.default_rng(0)
    values = rng.normal(size=(40, 3)) + np.outer(np.arange(40) < 20, [6, 6, 0])
    table = pd.DataFrame(values, columns=list("abc")).rename_axis("id")
    table["y"] = table.sum(axis=1) + rng.normal(size=40)
    table["bought"] = (table["c"] < rng.normal(size=40)).astype(int)
    table.to_csv("table.csv")
    table.to_excel("table.xlsx")
    Path("batch.toml").write_text(
        'replicates = 2\ndata.path = "table.csv"\n'
        'estimators = { model = "ConvexClustering", params.n_clusters = 2 }\n'
    )

    for line in LINES:
        print(f"bscc {line}", flush=True)
        subprocess.run([Path(sys.executable).with_name("bscc"), *line.split()], check=True)
        assert "check-device" in line or Path(line.split()[-1]).exists(), (
            "the command wrote nothing"
        )


if __name__ == "__main__":
    main()
