"""Each Gibbs kernel against NUTS on the same zoo model: one chain each, on one core.

NUTS starts from a draw of the Gibbs chain. Neither is charged for its warm-up or for compiling.
"""

from typing import Any

import jax
import numpy as np
from arviz_stats.base import array_stats

from benchmarks.common import show, timed
from benchmarks.speed.measure import Figure, alone
from benchmarks.speed.workloads import PAPER_PRIORS, neighbor_clustering, purchases, settled
from bscc_models.models import convex_clustering, network_glm
from samplers import ConvexClusteringGibbs, NetworkGibbs, NUTSKernel, SweepKernel, run_chains
from samplers.network.problem import FAMILIES

READ = ("sigma2", "centers", "edge_precision", "feature_precision"), ("sigma2", "coef", "tau")
GIBBS_DRAWS, NUTS_DRAWS, NUTS_WARMUP = 5000, 1500, 500


def every_kernel() -> list[Figure]:
    rows = [alone(compare, name, cores=1) for name in (*PAPER_PRIORS, *FAMILIES)]
    show(rows, "The least bulk ESS over what users read, and that ESS a CPU second")
    return [
        Figure(f"{row['model']}: ESS a second over NUTS's", row["Gibbs /s"] / row["NUTS /s"], 10)
        for row in rows
    ]


def compare(name: str) -> dict[str, Any]:
    if name in FAMILIES:
        model, gibbs, problem = "network GLM", NetworkGibbs(network_glm), purchases(200, name)
    else:
        model, gibbs = "clustering", ConvexClusteringGibbs(convex_clustering)
        problem = neighbor_clustering(60, 10, prior=name, feature_prior=name)
    start = settled(gibbs, problem)
    with jax.enable_x64(True):
        sites = jax.device_get(gibbs.sites(start, problem))
    read = [site for site in READ[name in FAMILIES] if site in sites]
    nuts = NUTSKernel(gibbs.model, NUTS_WARMUP, lambda key, problem: sites)
    return {
        "model": f"{model}, {name}",
        **_efficiency("Gibbs", gibbs, problem, start, GIBBS_DRAWS, read),
        **_efficiency("NUTS", nuts, problem, settled(nuts, problem, NUTS_WARMUP), NUTS_DRAWS, read),
    }


def _efficiency(
    name: str, kernel: SweepKernel, problem: Any, start: Any, length: int, read: list[str]
) -> dict[str, Any]:
    settings = {"seed": 1, "num_chains": 1, "num_warmup": 0, "starts": [start], "keep": read}
    run_chains(kernel, problem, num_samples=1, **settings)
    with timed() as elapsed:
        draws = run_chains(kernel, problem, num_samples=length, **settings).draws
    ess = {
        site: float(np.min(array_stats.ess(each.reshape(length, -1).T[:, None])))
        for site, each in draws.items()
    }
    slowest = min(ess, key=ess.__getitem__)
    return {
        f"{name} ms": 1e3 * elapsed.cpu / length,
        f"{name} slowest": slowest,
        f"{name} ESS": ess[slowest],
        f"{name} /s": ess[slowest] / elapsed.cpu,
    }
