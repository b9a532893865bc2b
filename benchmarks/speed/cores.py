"""Four chains on two cores, against one core and against what two separate processes achieve."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from benchmarks.common import show, timed
from benchmarks.speed.measure import CORES, Figure, worker
from benchmarks.speed.workloads import image_regression, neighbor_clustering, purchases, settled
from samplers import ConvexClusteringGibbs, NetworkGibbs, TLoHoKernel, run_chains

WORK = {
    "clustering, 50 × 40": (ConvexClusteringGibbs(), partial(neighbor_clustering, 50, 40), 600),
    "clustering, 120 × 90": (ConvexClusteringGibbs(), partial(neighbor_clustering, 120, 90), 200),
    "T-LoHo, 30 × 30": (TLoHoKernel(), partial(image_regression, 30), 200),
    "network GLM, 720 rows": (NetworkGibbs(), partial(purchases, 720), 100),
}
_ROUNDS = 9


def four_chains() -> list[Figure]:
    if len(CORES) < 2:
        print("The comparison of cores needs Linux and two of them.")
        return []
    rows = []
    with worker(CORES[:1]) as first, worker(CORES[1:2]) as second, worker(CORES[:2]) as both:
        for name in WORK:

            def seconds(*pools: Any, name: str = name) -> float:
                return max(each.result() for each in [pool.submit(_run, name) for pool in pools])

            seconds(first, second, both)  # which compiles
            times = [
                (seconds(first), seconds(both), seconds(first, second)) for _ in range(_ROUNDS)
            ]
            one, two, side_by_side = np.transpose(times)
            rows.append(
                {
                    "work": name,
                    "one core, s": np.median(one),
                    "two cores, s": np.median(two),
                    "speed-up": np.median(one / two),
                    "that of two processes": np.median(2 * one / side_by_side),
                }
            )
    show(rows, "Four chains, after compiling")
    return [Figure(f"{row['work']}: two cores over one", row["speed-up"], 1.6) for row in rows]


@cache
def _chains(name: str) -> Callable[[], Any]:
    kernel, build, sweeps = WORK[name]
    problem = build()
    starts = [settled(kernel, problem, 100)] * 4
    return partial(run_chains, kernel, problem, num_warmup=0, num_samples=sweeps, starts=starts)


def _run(name: str) -> float:
    chains = _chains(name)
    with timed() as elapsed:
        chains(keep=["tau" if name.startswith("network") else "sigma2"])
    return elapsed.wall
