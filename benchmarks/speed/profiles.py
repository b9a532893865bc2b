"""Where each kernel's time goes, and its floor: the work that it cannot avoid.

Each step is compiled and timed alone on one core, so the shares need not add up to 100%.
"""

import cProfile
import pstats
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from benchmarks.common import show
from benchmarks.speed.large import segment
from benchmarks.speed.measure import Figure, alone, in_turn
from benchmarks.speed.workloads import (
    image_regression,
    neighbor_clustering,
    purchases,
    settled,
    sweeping,
)
from bscc_models.studies.signals import simulate_regions
from samplers import ConvexClusteringGibbs, NetworkGibbs, SweepKernel, TLoHoKernel
from samplers.clustering import kernel as clustering
from samplers.clustering import ridges
from samplers.gaussian.banded import BandedGaussian
from samplers.gaussian.dense import Reduced
from samplers.gaussian.layout import dense_laplacian, laplacian_product
from samplers.gaussian.sparse import GraphPrecision, SparseGaussian
from samplers.network import kernel as network
from samplers.network.fields import draw_fields
from samplers.network.ridges import stretch
from samplers.random import light_key
from samplers.tloho import GaussianMeans, Moves, Problem, topology

Times = dict[str, float]  # seconds, the whole first and the floor last


def every_kernel() -> list[Figure]:
    for title, function, arguments in (
        ("Clustering, dense, 120 × 90", _dense, (120, 90)),
        ("Clustering, dense, 200 × 10", _dense, (200, 10)),
        ("Clustering, dense, 100 × 20,000", _dense, (100, 20_000)),
        ("Clustering, sparse, 10,000 × 20", _sparse, (10_000, 20)),
        ("T-LoHo regression, 30 × 30", _tloho, (30, True)),
        ("T-LoHo regression, 100 × 100", _tloho, (100, True)),
        ("T-LoHo denoising, 256 × 256", _tloho, (256, False)),
        ("Network GLM, Gibbs, logistic, 720 rows", _network, (720,)),
        ("Network GLM, solver, 10,000 rows", _solver, (10_000,)),
        ("Network GLM, solver, 100,000 rows", _solver, (100_000,)),
    ):
        times = alone(function, *arguments, cores=1)
        whole, *_, floor = times.values()
        rows = [{"step": k, "ms": 1e3 * v, "%": round(100 * v / whole)} for k, v in times.items()]
        show(rows, f"{title}: {whole / floor:.1f} times its floor")
    return []


def _steps(kernel: SweepKernel, problem: Any, at: Any, steps: dict[str, tuple]) -> Times:
    """Time a sweep from ``at``, and each step, which is a function and its arguments."""
    count = int(np.clip(0.05 / in_turn(sweeping(kernel, problem, at, 1), rounds=1)[0], 2, 50))

    def repeated(function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
        call = partial(jax.jit(function), *jax.device_put(arguments))
        return lambda: jax.block_until_ready([call() for _ in range(count)])

    works = [sweeping(kernel, problem, at, count), *(repeated(*step) for step in steps.values())]
    return dict(zip(["a sweep", *steps], in_turn(*works) / count, strict=True))


def _clustering(n: int, p: int) -> tuple[Any, ...]:
    """Return a problem, a settled position in it, a key, and the steps that both paths share."""
    jax.config.update("jax_enable_x64", True)
    problem = neighbor_clustering(n, p)
    at, key = settled(ConvexClusteringGibbs(), problem, 20), light_key(jax.random.key(0))
    steps = {
        "the columns' scale moves": (ridges.rescale_columns, key, at, problem),
        "the edges' precisions": (clustering.update_edges, key, at, problem),
        "the columns' precisions": (clustering.update_features, key, at, problem),
    }
    return problem, at, key, steps


def _dense(n: int, p: int) -> Times:
    problem, at, key, shared = _clustering(n, p)
    weights, shift = problem.edges.strength(at.edges), 1 + at.column_strengths(problem)
    reduced = Reduced.of(problem.layout, weights, jax.device_put(problem.X))

    def draw(key: Any, at: Any, problem: Any, reduced: Reduced) -> Any:
        return clustering.update_centers(key, at, problem, reduced.factorized(1.0, shift))

    def floor(laplacian: Any, X: Any) -> Any:
        return jax.lax.linalg.tridiagonal(laplacian), laplacian @ (laplacian @ X)

    steps = {
        "reducing the Laplacian, rotating X": (Reduced.of, problem.layout, weights, problem.X),
        "σ² and the centres": (draw, key, at, problem, reduced),
        **shared,
    }
    if n * p >= 2 * len(weights):
        steps["the move of all precisions"] = (ridges.rescale_precisions, key, at, problem, reduced)
    laplacian = dense_laplacian(problem.layout, weights, n)
    steps["floor: one reduction, two products"] = (floor, laplacian, problem.X)
    return _steps(ConvexClusteringGibbs(), problem, at, steps)


def _sparse(n: int, p: int) -> Times:
    problem, at, key, shared = _clustering(n, p)
    system = problem.layout, problem.edges.strength(at.edges), 1 + at.column_strengths(problem)
    precision, law = GraphPrecision(*system), jax.jit(SparseGaussian.of)(*system, problem.X)
    rights = problem.X, jax.jit(GraphPrecision.perturbation, static_argnums=2)(precision, key, n)
    products = sum(int(jax.jit(GraphPrecision.solve)(precision, b).iterations) for b in rights)
    floor = f"floor: {products} products with the Laplacian"
    steps = {
        "the means, by conjugate gradients": (SparseGaussian.of, *system, problem.X),
        "the noise: normals, and a second solve": (SparseGaussian.draw, law, key, 1.0),
        **shared,
        floor: (laplacian_product, *system[:2], problem.X),
    }
    times = _steps(ConvexClusteringGibbs(), problem, at, steps)
    return times | {floor: products * times[floor]}


def _tloho(side: int, is_regression: bool) -> Times:
    """Time sweeps that make one kind of move, less those that make none."""
    if is_regression:
        kernel, problem, count = TLoHoKernel(), image_regression(side), 200_000 // side**2
    else:
        planted = simulate_regions(side, 12, seed=0)
        problem = Problem(topology(side**2, planted.graph.edges), GaussianMeans.of(planted.y))
        kernel, count = TLoHoKernel(capacity=256), 5
    at, none = settled(kernel, problem), Moves(0, 0, 0, 0)
    kinds = [kind for kind in Moves._fields if is_regression or kind != "recuts"]
    each = [Moves(), none, *(none._replace(**{kind: getattr(Moves(), kind)}) for kind in kinds)]
    works = [sweeping(kernel, problem._replace(moves=moves), at, count) for moves in each]
    features = np.asarray(problem.data.features)
    vector = np.ones(features.shape[1])
    seconds = in_turn(*works, lambda: [features @ vector for _ in range(count)])
    whole, rest, *moves, least = seconds / count
    return {
        "a sweep": whole,
        "the forest, values and scales": rest,
        **{kind: seconds - rest for kind, seconds in zip(kinds, moves, strict=True)},
        "floor: one product with the data": least,
    }


def _network(n: int) -> Times:
    jax.config.update("jax_enable_x64", True)
    problem = purchases(n)
    at, key = settled(NetworkGibbs(), problem), light_key(jax.random.key(0))
    strengths = at.strengths(problem)
    diagonal = 1 + np.bincount(problem.edges.ravel(), np.repeat(strengths, 2))
    floor = "floor: a banded factorisation a coefficient"
    steps = {
        "the scales": (network.update_scales, key, at, problem),
        "the stretches": (stretch, key, at, problem),
        "Pólya-Gamma draws and the fields": (draw_fields, key, at, problem, False),
        floor: (BandedGaussian.of, problem.band, problem.edges, -strengths, diagonal),
    }
    times = _steps(NetworkGibbs(), problem, at, steps)
    return times | {floor: len(problem.centre) * times[floor]}


def _solver(n: int) -> Times:
    profile = cProfile.Profile()
    whole = profile.runcall(segment, n)["wall s"]
    own = {name: entry[2] for (_, _, name), entry in pstats.Stats(profile).stats.items()}
    factor, solve = (own[f"<built-in method qdldl.{name}>"] for name in ("update", "solve"))
    return {
        "a fit": whole,
        "sparse factorisations": factor,
        "triangular solves": solve,
        "floor: those two": factor + solve,
    }
