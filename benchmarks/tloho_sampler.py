"""T-LoHo's sampler: mixing and speed against the authors' R package.

Name parts to run only those: ``python -m benchmarks.tloho_sampler mixing printed``.
"""

import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

from benchmarks.common import data_path, show, timed
from bscc_models import Graph
from samplers.runner import Chains, run_chains
from samplers.tloho import Problem, Regression, TLoHoKernel, topology

NAMES = {"sigma2": "sigma2", "n_clusters": "K", "tau": "tau"}  # ours, and the peer's
PEER_ITERATIONS, PEER_SECONDS = 50_000, 2.4e-3  # a stored run, and an iteration when it was made
PRINTED = TLoHoKernel(algorithm="paper", forest="minimum")
TIME_THE_PEER = """
data <- as.matrix(read.csv(commandArgs(TRUE)[1])); lattice <- igraph::make_lattice(c(30, 30))
spent <- system.time(TLOHO::tloho_lm(data[, 1], data[, -1], graph0 = lattice,
                                     nsave = 10, nburn = 4900, nthin = 10, verbose = -1))
cat("\n", (spent[[1]] + spent[[2]]) / 5000)
"""


def reference() -> Problem:
    table = pd.read_csv(data_path("tloho_reference") / "data.csv")
    data = Regression.of(table.drop(columns="y"), table["y"])
    return Problem(topology(900, Graph.lattice(30, 30).edges), data)


def peer_seconds() -> tuple[float, str]:
    """Return the peer's CPU seconds an iteration: timed now if it is installed."""
    if shutil.which("Rscript"):
        table = data_path("tloho_reference") / "data.csv"
        done = subprocess.run(["Rscript", "-e", TIME_THE_PEER, table], capture_output=True)
        if done.returncode == 0:
            return float(done.stdout.split()[-1]), "timed in this run"
    return PEER_SECONDS, "recorded; the R package TLOHO did not run here"


def run(kernel: TLoHoKernel, problem: Problem, **settings: object) -> tuple[Chains, float]:
    """Run chains that are compiled already; return them and their CPU seconds."""
    run_chains(kernel, problem, num_chains=1, num_warmup=0, num_samples=1)
    with timed() as elapsed:
        chains = run_chains(kernel, problem, **settings)
    return chains, elapsed.cpu


def mixing() -> None:
    folder, (per_iteration, source) = data_path("tloho_reference"), peer_seconds()
    with timed() as whole:
        chains, cpu = run(TLoHoKernel(), reference(), num_warmup=500, num_samples=4000, thinning=2)
    traces = [pd.read_csv(folder / f"trace_chain{k}.csv") for k in (1, 2)]
    rows = []
    for name, column in NAMES.items():
        ours, theirs = (
            chains.draws[name].astype(float),
            np.array([t[column] for t in traces], float),
        )
        ess, peer_ess = float(array_stats.ess(ours)), float(array_stats.ess(theirs))
        rows.append(
            {
                "variable": name,
                "mean": ours.mean(),
                "R-hat": float(array_stats.rhat(ours)),
                "ESS": ess,
                "ESS/s": ess / cpu,
                "peer mean": theirs.mean(),
                "peer R-hat": float(array_stats.rhat(theirs)),
                "peer ESS": peer_ess,
                "ESS/s over peer's": ess / cpu * 2 * PEER_ITERATIONS * per_iteration / peer_ess,
            }
        )
    show(rows, f"Four chains in {cpu:.0f} CPU s, {whole.cpu:.0f} with compiling (peer: {source})")
    coef = np.take_along_axis(chains.draws["cluster_value"], chains.draws["labels"], axis=2)
    truth = pd.read_csv(folder / "beta.csv")["beta"].to_numpy()
    medians = [pd.read_csv(folder / f"posterior_chain{k}.csv")["median"] for k in (1, 2)]
    errors = [np.sum((each - truth) ** 2) for each in (np.median(coef, axis=(0, 1)), *medians)]
    print("Squared error of the medians: {:.1f}; the peer's runs: {:.1f}, {:.1f}".format(*errors))
    print("Targets: R-hat ≤ 1.02 and ESS ≥ 400 within 120 CPU s; 100 times the peer on sigma2")


def printed() -> None:
    settings = {"num_chains": 1, "num_warmup": 10_000, "num_samples": 40_000, "thinning": 10}
    seconds = run(PRINTED, reference(), **settings)[1] / PEER_ITERATIONS
    peer, source = peer_seconds()
    row = {"µs an iteration": 1e6 * seconds, "peer": 1e6 * peer, "ratio": peer / seconds}
    show([row], f"Algorithm 1 as printed. Target: a ratio of 20 (peer: {source})")


def main() -> None:
    for part in sys.argv[1:] or ("mixing", "printed"):
        globals()[part]()


if __name__ == "__main__":
    main()
