"""Batches: compilations and memory over a grid, and a device against the CPU.

python -m benchmarks.batch [grid] [devices] [--device gpu] [--fits N]
"""

import argparse
import sys
from functools import partial
from typing import Any

import numpy as np
import psutil
from jax import monitoring

import bscc_models as bm
from benchmarks.common import show, timed
from benchmarks.speed.cores import WORK
from bscc_models.batch.fitting import Hardware, run_jobs
from bscc_models.batch.study import plan_study
from samplers import run_batch


def grid(options: argparse.Namespace) -> None:
    """Run 50 grid points by 4 replicates in this process, as a worker of ``bscc run`` does."""
    entry = {
        "model": "BayesianConvexClustering",
        "params": {"n_clusters": 2, "num_chains": 2, "num_warmup": 25, "num_samples": 50},
        "grid": {"prior.scale": {"start": 0.1, "stop": 10, "points": 50}},
    }
    data = {"simulator": "half_moons", "params": {"n_rows": 24, "n_features": 6}}
    fits = plan_study({"replicates": 4, "data": data, "estimators": entry}).fits
    compiled, rows = [], []

    def listen(event: str, duration: float, **details: Any) -> None:
        if event.endswith("jaxpr_to_mlir_module_duration"):
            compiled.append(details.get("fun_name"))

    def note(outcome: Any) -> None:
        assert outcome.error is None, outcome.error
        size = psutil.Process().memory_info().rss / 1e6
        row = {"fit": len(rows) + 1, "programs so far": len(compiled), "resident MB": size}
        rows.append(row | {"CPU s of this fit": outcome.cpu_seconds})

    monitoring.register_event_duration_secs_listener(listen)
    run_jobs([(fit.recipe, fit.source) for fit in fits], Hardware("cpu"), note)
    monitoring.unregister_event_duration_listener(listen)
    title = f"A grid of 200 fits (target: nothing grows after the first, which compiles {compiled})"
    show([rows[number - 1] for number in (1, 2, 10, 50, 100, 150, 200)], title)


def devices(options: argparse.Namespace) -> None:
    """Time one vectorised batch on the device against threads on the CPU."""
    rows, sweeps = [], 50
    for name, (kernel, build, _) in list(WORK.items())[: 1 if options.device == "cpu" else 3]:
        run = partial(run_batch, kernel, [build()] * options.fits, keep=["sigma2"], num_warmup=0)
        rates = []
        for device, method in (("cpu", "threads"), (options.device, "vectorized")):
            with bm.execution(device, chain_method=method):
                run(num_samples=1)
                with timed() as elapsed:
                    batch = run(num_samples=sweeps)
            rates.append(4 * options.fits * sweeps / elapsed.wall)
            rows.append(
                {
                    "work": name,
                    "how": f"{device}, {method}",
                    "sweeps a second": rates[-1],
                    "against threads": rates[-1] / rates[0],
                    "CPU ms a sweep": 1e3 * elapsed.cpu / (4 * options.fits * sweeps),
                    "mean sigma2": np.mean([chains.draws["sigma2"] for chains in batch]),
                }
            )
    show(rows, f"{options.fits} fits of four chains, after compiling")


PARTS = {"grid": grid, "devices": devices}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--fits", type=int, help="in a batch; by default 8, or 64 off the CPU")
    options = parser.parse_args(arguments or [])
    options.fits = options.fits or (8 if options.device == "cpu" else 64)
    try:
        with bm.execution(options.device):
            pass
    except bm.InputError as error:
        parser.error(str(error))
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()!r}")
    for part in options.parts or PARTS:
        PARTS[part](options)


if __name__ == "__main__":
    main(sys.argv[1:])
