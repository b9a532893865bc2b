"""How often the denoiser's checks fire when the paper's model is forced on data.

``python -m benchmarks.checks [REPLICATES [FIRST SEED]]``. The chains are shorter than by default,
and their mixing is left out of the count.
"""

import sys
import warnings
from collections import Counter

import numpy as np
from scipy.signal import lfilter

from benchmarks.common import show
from bscc_models import Graph, ModelWarning, TLoHoDenoiser
from bscc_models.studies.maps import simulate_field

N = 300
TIME = np.arange(N) / N
SHORT = {"num_chains": 1, "num_warmup": 300, "num_samples": 500, "random_state": 0}
NOISES = {
    "suitable": lambda rng: rng.normal(size=N),
    "AR(0.7)": lambda rng: lfilter([0.51**0.5], [1, -0.7], rng.normal(size=N)),
    "trend": lambda rng: 6 * TIME + rng.normal(size=N),
    "wave": lambda rng: 2 * np.sin(2 * np.pi * rng.uniform(2, 6) * TIME) + rng.normal(size=N),
    "change of variance": lambda rng: np.where(TIME < 0.5, 1, 3) * rng.normal(size=N),
    "t₃": lambda rng: rng.standard_t(3, N),
}


def cases(seed: int):
    rng, steps = np.random.default_rng(seed), np.repeat([0.0, 4, 1], N // 3)
    for name, noise in NOISES.items():
        yield f"series, {name}", Graph.chain(N), seed % 2 * steps + noise(rng)
    patch = ("none", "block", "disc")[seed % 3]
    for name, swell in (("suitable", 0), ("smooth field", 3)):
        field = simulate_field(patch, swell=swell, seed=seed)
        yield f"map, {name}", field.graph, field.y


def main(replicates: int = 20, first: int = 100) -> None:
    warnings.simplefilter("ignore", ModelWarning)
    fired: dict[str, list[list[str]]] = {}
    for seed in range(first, first + replicates):
        for name, graph, y in cases(seed):
            checks = TLoHoDenoiser(graph, noise="independent", **SHORT).fit(y).checks_.iloc[1:]
            fired.setdefault(name, []).append(list(checks["check"][~checks["passed"]]))
    rows = [
        {
            "data": name,
            "fired": np.mean([bool(each) for each in runs]),
            "by": ", ".join(f"{c} {n}" for c, n in Counter(sum(runs, [])).most_common(3)),  # noqa: RUF017
        }
        for name, runs in fired.items()
    ]
    show(rows, "Targets: at least 0.9, and at most 0.1 on suitable data")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
