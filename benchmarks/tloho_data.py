"""T-LoHo on a road network, a large image, spectra and public maps.

Name parts to run only those: ``python -m benchmarks.tloho_data route gasoline maps mosaic``.
Peak memory is the process's, so run a part alone to read its own.
"""

import json
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.cross_decomposition import PLSRegression
from sklearn.metrics import adjusted_rand_score, rand_score
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict

from benchmarks.common import data_path, show, timed
from benchmarks.speed.measure import peak_gigabytes
from bscc_models import ConvergenceWarning, Graph, TLoHoDenoiser, TLoHoRegressor
from bscc_models.cli import run
from bscc_models.studies.signals import PlantedSignal, plant_route, simulate_regions

MAPS = {
    "cgh_gbm29": "--value log_ratio",
    "philadelphia_crime": "--value change",
    "germany_oral_cancer": "--value observed --family poisson --exposure expected",
    "us_counties_1980": "--value pc_turnout",
}


def recover(planted: PlantedSignal, **settings: object) -> dict[str, object]:
    with timed() as elapsed:
        model = TLoHoDenoiser(planted.graph, random_state=0, **settings).fit(planted.y)
    return {
        "regions": planted.labels.max() + 1,
        "found": model.n_clusters_,
        "Rand": rand_score(planted.labels, model.labels_),
        "adjusted": adjusted_rand_score(planted.labels, model.labels_),
        "R-hat": model.diagnostics_.table["r_hat"].max(),
        "ESS": model.diagnostics_.table["ess_bulk"].min(),
        "CPU s": elapsed.cpu,
        "wall s": elapsed.wall,
        "peak GB": peak_gigabytes(),
    }


def route() -> None:
    edges = pd.read_csv(data_path("manhattan_roads") / "edges.csv", dtype=str)
    row = recover(plant_route(Graph.from_edges(edges.to_numpy()), seed=0))
    show([row], "A route on Manhattan's roads. Targets: Rand 0.95, R-hat 1.05, a minute, 2 GB")


def mosaic() -> None:
    row = recover(
        simulate_regions(256, 400, seed=0),
        num_chains=1,
        num_warmup=200,
        num_samples=100,
        noise="independent",
    )
    show([row], "400 regions in 256 × 256 pixels, one short chain that outgrows its first capacity")


def gasoline() -> None:
    table = pd.read_csv(data_path("gasoline") / "data.csv")
    X, y, folds = (
        table.drop(columns="octane"),
        table["octane"],
        KFold(5, shuffle=True, random_state=0),
    )
    models = {
        "PLS": GridSearchCV(
            PLSRegression(scale=False),
            {"n_components": range(1, 11)},
            scoring="neg_mean_squared_error",
            cv=folds,
        ),
        "T-LoHo": TLoHoRegressor(num_chains=2, num_warmup=500, num_samples=2000, random_state=0),
    }
    errors = {
        name: np.sqrt(np.mean((cross_val_predict(model, X, y, cv=folds).ravel() - y) ** 2))
        for name, model in models.items()
    }
    row = {**errors, "ratio": errors["T-LoHo"] / errors["PLS"]}
    show([row], "Octane from spectra: RMSE over five folds. Target: a ratio of at most 1.1")


def maps() -> None:
    rows = []
    for name, options in MAPS.items():
        nodes = pd.read_csv(data_path(name) / "nodes.csv", dtype={"id": str})
        if name == "philadelphia_crime":  # the last year less the mean of the earlier ones
            years = nodes.filter(regex="^y_")
            nodes["change"] = years.iloc[:, -1] - years.iloc[:, :-1].mean(axis=1)
        with tempfile.TemporaryDirectory() as folder, timed() as elapsed:
            table, out = Path(folder, "nodes.csv"), Path(folder, "out")
            nodes.to_csv(table, index=False)
            graph = ["--graph", data_path(name) / "edges.csv"]
            status = run(["denoise", table, "--id", "id", *options.split(), *graph, "--out", out])
            summary = json.loads((out / "summary.json").read_text(encoding="utf-8"))
        checks = pd.DataFrame(summary["diagnostics"]["variables"]).T
        rows.append(
            {
                "data": name,
                "status": status,
                "regions": summary["results"]["n_clusters"],
                "R-hat": checks["r_hat"].max(),
                "ESS": checks["ess_bulk"].min(),
                "converged": summary["diagnostics"]["converged"],
                "CPU s": elapsed.cpu,
            }
        )
    show(rows, "bscc denoise with its defaults. Target: converge, or say so")


def main() -> None:
    warnings.simplefilter("ignore", ConvergenceWarning)  # the tables show R-hat
    for part in sys.argv[1:] or ("route", "gasoline", "maps", "mosaic"):
        globals()[part]()


if __name__ == "__main__":
    main()
