"""The time of one sweep on one core, after compiling."""

from functools import partial

import jax
import jax.numpy as jnp

from benchmarks.common import show
from benchmarks.speed.appendix import AppendixSampler
from benchmarks.speed.measure import Figure, alone, in_turn
from benchmarks.speed.workloads import (
    PAPER_PRIORS,
    blobs,
    image_regression,
    neighbor_clustering,
    settled,
    sweeping,
)
from bscc_models import clustering_problem
from samplers import ConvexClusteringGibbs, TLoHoKernel
from samplers.gaussian.layout import dense_laplacian
from samplers.scales import PRIORS

_SWEEPS = 100


def dense_clustering() -> list[Figure]:
    rows = alone(_dense_clustering, cores=1)
    show(rows, "One sweep at 120 × 90")
    *complete, near = rows
    return [
        *(
            Figure(
                f"sweep, {row['work']}: NumPy's time over ours", row["baseline ms"] / row["ms"], 10
            )
            for row in complete
        ),
        Figure("sweep, 8 neighbours: time over eigh's", near["ms"] / near["baseline ms"], most=1.5),
    ]


def tloho_growth() -> list[Figure]:
    rows = alone(_tloho_growth, cores=1)
    show(rows, "One iteration of T-LoHo regression on 100 rows")
    return [
        Figure(
            f"T-LoHo, {row['algorithm']}: 100² over 30²", row["100² µs"] / row["30² µs"], most=12
        )
        for row in rows
    ]


def _dense_clustering() -> list[dict]:
    kernel, X, rows = ConvexClusteringGibbs(), blobs(120, 90)[0], []

    def compare(work: str, problem: object, name: str, baseline: object, repeats: int) -> None:
        ours = sweeping(kernel, problem, settled(kernel, problem, 50), _SWEEPS)
        seconds = in_turn(ours, lambda: [baseline() for _ in range(repeats)])
        ms, theirs = 1e3 * seconds / (_SWEEPS, repeats)
        rows.append({"work": work, "ms": ms, "baseline": name, "baseline ms": theirs})

    for name in PAPER_PRIORS:
        columns = PRIORS["laplace" if name == "laplace" else "neg"]()
        problem = clustering_problem(
            X, prior=PRIORS[name](), feature_prior=columns, formulation="paper"
        )
        repeats = 1 if name == "dirichlet_laplace" else 10
        compare(f"complete, {name}", problem, "NumPy", AppendixSampler(X, name).sweep, repeats)

    problem = neighbor_clustering(120, 90)
    with jax.enable_x64(True):
        laplacian = dense_laplacian(problem.layout, problem.edges.reference, len(X))
        eigh = partial(jax.jit(jnp.linalg.eigh), laplacian)
        compare("8 neighbours", problem, "eigh", lambda: jax.block_until_ready(eigh()), _SWEEPS)
    return rows


def _tloho_growth() -> list[dict]:
    rows, printed = [], TLoHoKernel(algorithm="paper", forest="minimum")
    for name, kernel, sweeps in (("default", TLoHoKernel(), 50), ("printed", printed, 1000)):
        counts, problems = (10 * sweeps, sweeps), map(image_regression, (30, 100))
        works = [
            sweeping(kernel, problem, settled(kernel, problem, 6 * sweeps), count)
            for problem, count in zip(problems, counts, strict=True)
        ]
        small, large = 1e6 * in_turn(*works) / counts
        rows.append({"algorithm": name, "30² µs": small, "100² µs": large})
    return rows
