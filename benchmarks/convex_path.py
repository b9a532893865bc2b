"""Convex clustering paths.

python -m benchmarks.convex_path [N ...]     100 penalties, against CCMM (Touw, Groenen and Terada)
python -m benchmarks.convex_path solvers     the compiled solver against ADMM, on other data
python -m benchmarks.convex_path first       the cost of a first call
python -m benchmarks.convex_path large [N]   the fast path on a million points

CCMM's objectives come from the reference files. If ``ccmmpy`` is installed it is timed too.
"""

import os
import resource
import subprocess
import sys
import tempfile
import warnings
from importlib.util import find_spec
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from sklearn.datasets import load_digits, make_blobs, make_circles, make_moons

from benchmarks.common import data_path, show, timed
from bscc_models import ConvexClustering, Graph
from bscc_models.clustering.solver import path as convex_path

FIRST_CALL = """
import time, numpy, bscc_models
X = numpy.random.default_rng(0).normal(size=(1000, 2))
bscc_models.ConvexClustering(9.0).fit(X[:100])
for _ in range(2):
    start = time.process_time()
    bscc_models.ConvexClustering(9.0).fit(X)
    print(time.process_time() - start)
"""


def ccmm_seconds(X: np.ndarray, graph: Graph, penalties: np.ndarray) -> float:
    """Time CCMM's path on the same weights and the same unscaled objective."""
    if find_spec("ccmmpy") is None:
        return np.nan
    import ccmmpy

    both = graph.adjacency().tocoo()
    weights = ccmmpy.SparseWeights.__new__(ccmmpy.SparseWeights)  # it has no way to take edges
    weights.indices, weights.values = lambda: np.c_[both.col, both.row], lambda: both.data
    peer = ccmmpy.CCMM(X, weights, center=False, scale=False)
    with timed() as elapsed:
        peer.convex_clusterpath(penalties, save_clusterpath=False)
    return elapsed.cpu


def compare(n: int) -> list[dict[str, object]]:
    """Take turns with CCMM; short runs are repeated, and their median counts."""
    folder = data_path("convex_path_reference")
    points, edges, reference = (
        pd.read_csv(folder / f"n{n}_{part}.csv") for part in ("points", "edges", "path")
    )
    X, penalties = points[["x", "y"]].to_numpy(), reference["lambda"].to_numpy()
    graph = Graph.from_edges(edges[["source", "target"]], n, edges["weight"])
    model, paths = ConvexClustering(penalties[0], graph=graph).fit(X), {}
    times: dict[str, list[float]] = {"exact": [], "fast": [], "CCMM": []}
    for _ in range(11 if n <= 1000 else 1):
        for mode in ("exact", "fast"):
            with timed() as elapsed:
                paths[mode] = model.path(penalties, fast=mode == "fast")
            times[mode].append(elapsed.cpu)
        times["CCMM"].append(ccmm_seconds(X, graph, penalties))
    theirs, best = reference["objective"].to_numpy(), paths["exact"]
    results = {mode: (path.objectives, path.n_clusters) for mode, path in paths.items()}
    results["CCMM"] = theirs, reference["clusters"].to_numpy()
    return [
        {
            "n": n,
            "solver": name,
            "cpu s": np.median(times[name]),
            "x CCMM": np.median(np.divide(times[name], times["CCMM"])),
            "most above CCMM": np.max(values / theirs - 1),
            "worst error": np.max(values / best.objectives - 1),
            "mean error": np.mean(values / best.objectives - 1),
            "count error": np.mean(np.abs(counts / best.n_clusters - 1)),
            "worst gap": np.max(paths[name].duality_gaps / values) if name in paths else np.nan,
        }
        for name, (values, counts) in results.items()
    ]


def other_problems() -> dict[str, tuple[np.ndarray, dict[str, Any]]]:
    rng = np.random.default_rng(7)
    rings = make_circles(2000, noise=0.06, factor=0.5, random_state=7)[0]
    blobs = make_blobs(800, 3, centers=6, random_state=7)[0]
    pairs, weights = rng.integers(800, size=(5000, 2)), rng.lognormal(size=5000)
    return {
        "rings": (rings, {}),
        "digits, 64 columns": (load_digits().data[:900], {}),
        "blobs, 12 columns": (make_blobs(3500, 12, cluster_std=4, random_state=7)[0], {}),
        "counts with ties": (rng.poisson(4, size=(1500, 4)).astype(float), {}),
        "disconnected, phi=2": (blobs, {"phi": 2.0, "connect": False}),
        "given random graph": (blobs, {"graph": Graph.from_edges(pairs, 800, weights)}),
        "chain": (rng.normal(size=(4500, 2)), {"graph": Graph.chain(4500)}),
        "norm 1": (blobs, {"norm": 1}),
        "norm inf": (blobs, {"norm": np.inf}),
        "feature penalty": (np.c_[blobs, rng.normal(size=(800, 3))], {"feature_penalty": 5.0}),
    }


def against_admm(name: str, X: np.ndarray, settings: dict[str, Any]) -> dict[str, object]:
    """Time both paths of 12 penalties, and one solve from cold, with each solver."""
    model = ConvexClustering(0.0, n_gammas=12, max_iter=1000, **settings).fit(X)
    gammas, row = model.path_.gammas, dict[str, object](data=name)
    for job, chosen in {"fast": gammas, "exact": gammas, "cold": gammas[[5]]}.items():
        seconds, gaps = [], []
        for fewest in (0, np.inf):
            with patch.object(convex_path, "FEWEST_COMPILED", fewest), timed() as elapsed:
                path = model.path(chosen, fast=job == "fast")
            seconds.append(elapsed.cpu)
            gaps.append(np.max(path.duality_gaps / path.objectives))
        row[f"{job} x ADMM"] = seconds[0] / seconds[1]
        if job == "exact":
            row |= {"worst gap": gaps[0], "ADMM's": gaps[1]}
    return row


def first_calls() -> list[dict[str, object]]:
    """Fit twice in each of two new processes, which share an empty cache."""
    with tempfile.TemporaryDirectory() as cache:
        command, env = [sys.executable, "-c", FIRST_CALL], os.environ | {"NUMBA_CACHE_DIR": cache}
        runs = [subprocess.check_output(command, env=env).split() for _ in range(2)]
    return [
        {"process": name, "first fit": float(first), "second fit": float(second)}
        for name, (first, second) in zip(("compiles", "loads"), runs, strict=True)
    ]


def large(n: int = 1_000_000) -> dict[str, object]:
    X = make_moons(n, noise=0.05, random_state=0)[0]
    with timed() as graph:
        model = ConvexClustering(0.0, n_gammas=100).fit(X)
    with timed() as elapsed:
        path = model.path_
    print("clusters:", *path.n_clusters)
    return {
        "n": n,
        "edges": model.graph_.n_edges,
        "graph s": graph.cpu,
        "path s": elapsed.cpu,
        "peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,
        "worst gap": np.max(path.duality_gaps / path.objectives),
    }


def main(*arguments: str) -> None:
    warnings.simplefilter("ignore")  # of single-row clusters, and of limits that the gaps show
    match arguments:
        case ["solvers"]:
            show([against_admm(name, *problem) for name, problem in other_problems().items()])
        case ["first"]:
            show(first_calls(), "CPU seconds for 1,000 points")
        case ["large", *size]:
            show([large(*map(int, size))], "The fast path of 100 penalties, default graph")
        case sizes:
            rows = [row for n in sizes or (1000, 20_000) for row in compare(int(n))]
            show(rows, "100-penalty paths; errors and gaps are shares of the objective")


if __name__ == "__main__":
    main(*sys.argv[1:])
