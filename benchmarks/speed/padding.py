"""What padding costs a sweep, and what it saves in a run of small fits."""

import time
import warnings
from typing import Any

import jax
import numpy as np
from scipy.signal import lfilter

from benchmarks.common import show
from benchmarks.speed.measure import Figure, alone, in_turn
from benchmarks.speed.workloads import (
    image_regression,
    neighbor_clustering,
    purchases,
    settled,
    sweeping,
)
from bscc_models import Graph, TLoHoDenoiser
from samplers import ConvexClusteringGibbs, NetworkGibbs, TLoHoKernel
from samplers.tloho import GaussianMeans, Problem, topology

_SWEEPS = 100


def costs_and_savings() -> list[Figure]:
    show(alone(sweep_costs, cores=1), "One sweep, as given and padded")
    rows = [alone(eight_series, noise) for noise in ("independent", "auto")]
    show(rows, "Eight series of 100 to 250 points in one process")
    return [Figure(f"eight series, {r['noise']}: programs", r["programs"], most=2) for r in rows]


def sweep_costs() -> list[dict[str, Any]]:
    """The tables of 130 rows and the image of 17 × 17 lie just above a size: the worst cases."""
    y = np.random.default_rng(0).normal(size=289) + 3 * (np.arange(289) < 100)
    image = Problem(topology(289, Graph.lattice(17, 17).edges), GaussianMeans.of(y))
    cases: dict[str, tuple[Any, Any]] = {
        "denoising, 17 × 17": (TLoHoKernel(capacity=256), image),
        "regression, 30 × 30": (TLoHoKernel(), image_regression(30)),
        "clustering, 130 × 5": (ConvexClusteringGibbs(), neighbor_clustering(130, 5)),
        "clustering, 200 × 10": (ConvexClusteringGibbs(), neighbor_clustering(200, 10)),
        "network GLM, 130 rows": (NetworkGibbs(), purchases(130)),
        "network GLM, 720 rows": (NetworkGibbs(), purchases(720)),
    }
    rows = []
    for work, (kernel, problem) in cases.items():
        both = problem, problem.padded()
        works = [sweeping(kernel, each, settled(kernel, each, 150), _SWEEPS) for each in both]
        given, padded = 1e3 * in_turn(*works, rounds=5) / _SWEEPS
        rows.append({"work": work, "ms": given, "padded ms": padded, "ratio": padded / given})
    return rows


def eight_series(noise: str) -> dict[str, Any]:
    """Every other series has memory. Chains are short, so that the time is mostly compiling."""
    names, seconds, rng = [], [], np.random.default_rng(2)
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, fun_name="", **more: names.append((event.split("/")[-1], fun_name))
    )
    warnings.simplefilter("ignore")
    for index, n in enumerate(np.linspace(100, 250, 8).astype(int)):
        y = 4.0 * (np.arange(n) > n // 2) + lfilter(
            [1], [1, -0.6 * (index % 2)], rng.normal(size=n)
        )
        start = time.process_time()
        TLoHoDenoiser(noise=noise, num_warmup=50, num_samples=50, random_state=0).fit(y)
        seconds.append(time.process_time() - start)
    programs = names.count(("backend_compile_duration", "jit(advance_chain)"))
    return {"noise": noise, "programs": programs, "first s": seconds[0], "all s": sum(seconds)}
