"""The rule for a run's length: real maps, a plain step, vectorised chains, and intervals' cover.

Run as ``python -m benchmarks.run_length [maps] [step] [vectorized] [cover]``.
"""

import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import bscc_models as bm
from benchmarks.common import data_path, show

MAPS = {  # the response, the exposure if it is a count, and the covariates
    "areas/scotland_lip": ("cases", "expected", "AFF"),
    "areas/tokyo": ("db2564", "eb2564", "OCC_TEC OWNH POP65 UNEMP"),
    "areas/glasgow_pollution": ("observed", "expected", "pm10 jsa price"),
    "germany_oral_cancer": ("observed", "expected", ""),
    "nc_sids": ("SID74", "BIR74", "NWBIR74"),
    "areas/georgia": ("PctBach", None, "PctFB PctBlack PctRural"),
    "areas/boston": ("CMEDV", None, "CRIM RM NOX LSTAT PTRATIO"),
    "areas/clearwater": ("Landslid", None, "Elev Slope AbsSouth DistStrm"),
    "philadelphia_crime": ("y_2017", None, "y_2006"),
    "areas/belgian_mtpl": ("nclaims", "expo", ""),
}


def real_maps() -> Iterator[tuple[str, Any, tuple]]:
    """Yield each map's name, its default denoiser and its data, with and without covariates."""
    for name, (response, size, covariates) in MAPS.items():
        nodes = pd.read_csv(data_path(name) / "nodes.csv", dtype={"id": str}).set_index("id")
        family = "poisson" if size else "binomial" if nodes[response].nunique() == 2 else "gaussian"
        graph = bm.Graph.read(data_path(name) / "edges.csv", ids=list(nodes.index))
        data = nodes[response], size and nodes[size]
        for columns in ([], covariates.split()) if covariates else ([],):
            model = bm.TLoHoDenoiser(graph, family=family, random_state=0)
            yield (
                name.rpartition("/")[2] + " +" * bool(columns),
                model,
                (*data, nodes[columns] if columns else None),
            )


def cpu_seconds(model: Any, *data: Any) -> float:
    started = time.process_time()
    model.fit(*data)
    return time.process_time() - started


def maps() -> None:
    rows = []
    for name, model, data in real_maps():
        seconds, table = cpu_seconds(model, *data), model.diagnostics_.table
        mixing = {site: f"{row.r_hat:.3f}, {row.ess_bulk:.0f}" for site, row in table.iterrows()}
        figures = {"map": name, "CPU s": seconds, "sweeps": model.num_samples_}
        rows.append(figures | {"converged": model.diagnostics_.converged, **mixing})
        print(rows[-1], file=sys.stderr)
    show(rows, "Default fits, compilation included (+ with covariates): R-hat, effective draws")


def step() -> None:
    model, rows = bm.TLoHoDenoiser(random_state=0), []
    for seed in range(9):
        y = np.repeat([0.0, 3.0], 100) + np.random.default_rng(seed).normal(size=200)
        seconds = min(cpu_seconds(model, y) for _ in range(2))
        rows.append({"CPU s": seconds, "sweeps": model.num_samples_, "model": model.hierarchy_})
    show(rows, "A plain step in 200 points, compiled")


def vectorized() -> None:
    image = np.random.default_rng(0).normal(size=(30, 30)) + 3 * (np.arange(30) < 12)
    model, times = bm.TLoHoDenoiser(num_warmup=100, num_samples=200, random_state=0), {}
    for method in ("threads", "threads", "vectorized"):
        with bm.execution(chain_method=method):
            times[method] = cpu_seconds(model, image)
    show([times | {"ratio": times["vectorized"] / times["threads"]}], "A 30 × 30 map, CPU s")


def cover() -> None:
    """Intervals of runs that the rule stops, beside those of the same chains five times as long."""
    rows = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        truth = np.repeat(rng.normal(0, 2, 4), rng.multinomial(160, [0.25] * 4) + 10)
        model = bm.TLoHoDenoiser(noise="independent", random_state=seed)
        model.fit(truth + rng.normal(size=200))
        for run in ("stopped", "five times as long"):
            lower, upper = model.signal_interval().T
            covered = np.mean((lower <= truth) & (truth <= upper))
            rows.append({"run": run, "covered": covered, "width": np.mean(upper - lower)})
            if run == "stopped":
                model.sample_more(4 * model.num_samples_)
    table = pd.DataFrame(rows).groupby("run").agg(["mean", "sem"])
    print(table.round(4))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or ("maps", "step", "vectorized", "cover"):
        globals()[part]()
