"""Convex clustering along 100 penalties, against CCMM (Touw, Groenen and Terada).

CCMM's objectives come from the reference files. If ``ccmmpy`` is installed it is timed too.
"""

import sys
from importlib.util import find_spec

import numpy as np
import pandas as pd

from benchmarks.common import data_path, show, timed
from bscc_models import ConvexClustering, Graph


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
    folder = data_path("convex_path_reference")
    points, edges, reference = (
        pd.read_csv(folder / f"n{n}_{part}.csv") for part in ("points", "edges", "path")
    )
    X, penalties = points[["x", "y"]].to_numpy(), reference["lambda"].to_numpy()
    graph = Graph.from_edges(edges[["source", "target"]], n, edges["weight"])
    model, paths, seconds = ConvexClustering(0.0, graph=graph).fit(X), {}, {}
    for mode in ("exact", "fast"):
        with timed() as elapsed:
            paths[mode] = model.path(penalties, fast=mode == "fast")
        seconds[mode] = elapsed.cpu
    seconds["CCMM"] = ccmm_seconds(X, graph, penalties)
    theirs, best = reference["objective"].to_numpy(), paths["exact"].objectives
    objectives = {**{mode: path.objectives for mode, path in paths.items()}, "CCMM": theirs}
    targets = {"exact": "above CCMM <= 1e-6", "fast": "CCMM's errors, <= 2x its time", "CCMM": ""}
    return [
        {
            "n": n,
            "solver": name,
            "cpu s": seconds[name],
            "x CCMM": seconds[name] / seconds["CCMM"],
            "most above CCMM": np.max(values / theirs - 1),
            "worst error": np.max(values / best - 1),
            "mean error": np.mean(values / best - 1),
            "worst gap": np.max(paths[name].duality_gaps / values) if name in paths else np.nan,
            "target": targets[name],
        }
        for name, values in objectives.items()
    ]


def main(sizes: tuple[int, ...] = (1000, 20_000)) -> None:
    rows = [row for n in sizes for row in compare(n)]
    show(rows, "100-penalty paths; errors and gaps are shares of the objective")


if __name__ == "__main__":
    main(tuple(map(int, sys.argv[1:])) or (1000, 20_000))
