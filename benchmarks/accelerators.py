"""T-LoHo's whole-array sweep against its scalar one.

python -m benchmarks.accelerators [depth] [chains] [--device gpu]
"""

import argparse
from typing import Any

import jax
import numpy as np

from benchmarks.building_blocks import mixing, two_patches
from benchmarks.common import show, timed
from benchmarks.speed.workloads import image_regression, settled
from benchmarks.steps import count_steps
from bscc_models import Graph
from samplers import TLoHoKernel, run_chains
from samplers.runner.execution import execution
from samplers.tloho import ArrayTLoHoKernel, GaussianMeans, Problem, topology

WATCHED = ["sigma2", "n_clusters", "tau"]


def noisy_image(side: int) -> Problem:
    """The same two patches at any resolution, twice as high as the noise."""
    pixel = np.arange(side) * 30 // side
    level = two_patches().reshape(30, 30)[np.ix_(pixel, pixel)].ravel()
    y = np.random.default_rng(0).normal(level)
    return Problem(topology(side**2, Graph.lattice(side, side).edges), GaussianMeans.of(y))


def steps_a_sweep(kernel: TLoHoKernel, start: Any, problem: Problem) -> float:
    def sweeps(position: Any, problem: Problem) -> Any:
        def sweep(position: Any, key: jax.Array) -> tuple[Any, Any]:
            return kernel.sweep(key, position, problem, np.int32(1000), np.False_)

        return jax.lax.scan(sweep, position, jax.random.split(jax.random.key(0), 10))

    with jax.enable_x64(True):
        return count_steps(sweeps, *jax.device_put((start, problem))) / 10


def depth(device: str) -> None:
    rows = []
    for name, build in {"denoising": noisy_image, "regression": image_regression}.items():
        counts: dict[str, list[float]] = {"scalar": [], "array": []}
        for problem in map(build, (32, 256)):
            start = settled(TLoHoKernel(), problem, 100)
            for sweep, kernel in zip(counts, (TLoHoKernel, ArrayTLoHoKernel), strict=True):
                counts[sweep].append(
                    steps_a_sweep(kernel(capacity=start.clusters.capacity), start, problem)
                )
        for sweep, (small, large) in counts.items():
            row = {"work": name, "sweep": sweep, "32 x 32": int(small), "256 x 256": int(large)}
            rows.append(row | {"growth": large / small})
    show(rows, "Sequential steps in a sweep. Target: the array sweep grows at most 10 times")


def chains(device: str) -> None:
    """All chains go on from the ends of four scalar ones, so warm-up is charged to neither."""
    ways = {"scalar": ("cpu", "threads", 4, 4000), "array": (device, "vectorized", 64, 750)}
    rows = []
    for name, problem in {"denoising": noisy_image(30), "regression": image_regression(30)}.items():
        ends = run_chains(TLoHoKernel(), problem, num_warmup=1000, num_samples=1, seed=0).positions
        for sweep, (where, method, n_chains, length) in ways.items():
            kernel = TLoHoKernel(capacity=ends[0].clusters.capacity)
            options = {"num_chains": n_chains, "num_warmup": 0, "keep": WATCHED, "seed": 1}
            options["starts"] = list(ends) * (n_chains // 4)
            with execution(device=where, chain_method=method, sweep=sweep):
                run_chains(kernel, problem, num_samples=1, **options)
                with timed() as elapsed:
                    draws = run_chains(kernel, problem, num_samples=length, **options).draws
            seconds = elapsed.cpu if device == "cpu" else elapsed.wall
            row = {"work": name, "sweep": sweep, "ms a sweep": 1e3 * seconds / n_chains / length}
            rows.append(row | mixing(draws, seconds))
        rows[-1]["of the scalar's"] = rows[-1]["ESS a second"] / rows[-2]["ESS a second"]
    clock = "CPU seconds. Target: a fifth" if device == "cpu" else "seconds on the clock"
    show(rows, f"30 x 30: 64 vectorised chains on the {device}, and 4 scalar ones; {clock}")


if __name__ == "__main__":
    parts = {"depth": depth, "chains": chains}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--device", default="cpu")
    asked = parser.parse_args()
    try:
        with execution(device=asked.device):
            pass
    except ValueError as error:
        parser.error(str(error))
    for part in asked.parts or parts:
        parts[part](asked.device)
