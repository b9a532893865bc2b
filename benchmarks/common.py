"""What the benchmarks share: the public data, a stopwatch and a table."""

import os
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pandas as pd


def data_path(name: str) -> Path:
    """Return a public data set's folder, under $BSCC_DATA or else ../shared/data."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    path = Path(os.environ.get("BSCC_DATA", default)) / name
    if not path.exists():
        raise SystemExit(f"{path} is absent. Set BSCC_DATA to the folder of public data sets.")
    return path


@dataclass
class Elapsed:
    """Seconds on the clock and of this process's CPU time."""

    wall: float = 0.0
    cpu: float = 0.0


@contextmanager
def timed() -> Iterator[Elapsed]:
    """Time a block: ``with timed() as t: ...``, then read ``t.wall`` and ``t.cpu``."""
    elapsed, wall, cpu = Elapsed(), time.perf_counter(), time.process_time()
    yield elapsed
    elapsed.wall, elapsed.cpu = time.perf_counter() - wall, time.process_time() - cpu


def show(rows: Sequence[Mapping[str, object]], title: str = "") -> None:
    """Print rows as an aligned table."""
    table = pd.DataFrame(rows).to_string(index=False, na_rep="", float_format="{:.4g}".format)
    print(f"\n{title}\n{table}" if title else f"\n{table}", flush=True)
