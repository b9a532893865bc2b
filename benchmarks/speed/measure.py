"""How speed is measured: in a new process, on chosen cores, against a target."""

import os
import resource
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any, NamedTuple

import numpy as np

from benchmarks.common import timed

CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []


class Figure(NamedTuple):
    """A measurement, and the bound that it should keep."""

    work: str
    value: float
    least: float = -np.inf
    most: float = np.inf

    def row(self) -> dict[str, object]:
        target = f"≤ {self.most:.4g}" if np.isfinite(self.most) else f"≥ {self.least:.4g}"
        met = "yes" if self.least <= self.value <= self.most else "MISSED"
        return {"work": self.work, "measured": self.value, "target": target, "met": met}


def worker(cores: Sequence[int] = CORES) -> ProcessPoolExecutor:
    """Start a process on these cores. XLA and BLAS size their threads by what they find."""
    pool = ProcessPoolExecutor(1, get_context("spawn"))
    if cores:
        os.sched_setaffinity(0, cores)
        pool.submit(int).result()
        os.sched_setaffinity(0, CORES)
    return pool


def alone(function: Callable[..., Any], *arguments: Any, cores: int | None = None) -> Any:
    """Call the function in a new process, so that the peak memory and the compiling are its own."""
    with worker(CORES[:cores]) as pool:
        return pool.submit(function, *arguments).result()


def peak_gigabytes() -> float:
    """Return the most memory that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def in_turn(*works: Callable[[], Any], rounds: int = 9) -> np.ndarray:
    """Return each work's median CPU seconds. They take turns, so that all meet the same load."""
    seconds = np.empty((1 + rounds, len(works)))
    for index in np.ndindex(seconds.shape):
        with timed() as elapsed:
            works[index[1]]()
        seconds[index] = elapsed.cpu
    return np.median(seconds[1:], axis=0)  # the first round compiles
