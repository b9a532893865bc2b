"""The model's posterior on one graph: by the Gibbs sampler, or at its mode."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bscc_models.clustering.centers import weighted_posterior_mean
from bscc_models.clustering.units import Units
from bscc_models.graphs.graph import Graph
from bscc_models.posterior.idata import to_datatree
from bscc_models.validation import check_memory
from samplers.clustering import ClusteringProblem, ConvexClusteringGibbs
from samplers.clustering.kernel import sweep_costs
from samplers.runner import run_chains

_QUICK_SWEEP, _SLOWEST_SWEEP = 1e7, 1e8  # nanoseconds, as sweep_costs estimates them
_KEPT_VALUES = 6e6


class Draws(NamedTuple):
    """Scales as (chain, draw, ...), and the centres' estimate and last draws, in model units."""

    scales: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]
    edge_strength: np.ndarray  # (draw, n_edges), weights included
    centers: np.ndarray
    last_centers: np.ndarray


def affordable(n: int, p: int, n_edges: int) -> tuple[str, dict[str, int]]:
    """Return the method and the chain lengths that suit the cost of a sweep."""
    check_memory(400.0 * n_edges + 250.0 * n * p, "This table", "Cluster a sample of its rows.")
    cost = min(sweep_costs(n, p, n_edges))
    warmup, samples = (200, 1000) if cost <= _QUICK_SWEEP else (150, 400)
    lengths = {"num_warmup": warmup, "num_samples": samples, "thinning": 1}
    return "gibbs" if cost <= _SLOWEST_SWEEP else "map", lengths


def thinned_to_fit(settings: dict[str, Any], per_draw: int, thinning: int | None) -> dict[str, Any]:
    """Choose the thinning if none was given, and refuse draws that would not fit in memory."""
    values = settings["num_chains"] * settings["num_samples"] * per_draw
    most = max(settings["num_samples"] // 100, 1)
    thinning = thinning or int(min(np.ceil(values / _KEPT_VALUES), most))
    remedy = "Raise thinning, or use method='map'."
    check_memory(20.0 * values / thinning, "Keeping every draw", remedy)
    return {**settings, "thinning": thinning}


def scale_sites(problem: ClusteringProblem) -> list[str]:
    """Name the sites that are kept draw by draw."""
    return ["sigma2", "edge_precision"] + ["feature_precision"] * (problem.features is not None)


def sample(
    problem: ClusteringProblem, graph: Graph, weighted: bool, settings: dict[str, Any]
) -> Draws:
    """Run the chains. The problem's edges may be padded beyond the graph's."""
    names, real = scale_sites(problem), slice(graph.n_edges)
    keep, cells = names + ["centers"] * weighted, tuple(map(slice, problem.X.shape))
    chains = run_chains(
        ConvexClusteringGibbs(), problem.padded(), keep=keep, average=["centers"], **settings
    )
    parts = {"sigma2": (), "edge_precision": (real,), "feature_precision": cells[1:]}
    draws = {name: chains.draws[name][:, :, *parts.get(name, cells)] for name in keep}
    centers = chains.means["centers"].mean(axis=0)[cells]
    if weighted:
        flat = {name: np.concatenate(each) for name, each in draws.items()}
        centers = weighted_posterior_mean(problem, graph, flat)
    scales = {"sigma2": draws["sigma2"]} | {k: draws[k].astype(np.float32) for k in names[1:]}
    weights = np.asarray(problem.edges.weight[real], dtype=np.float32)
    strength = np.concatenate(scales["edge_precision"]) * weights**2
    last = np.array([end.centers[cells] for end in chains.positions])
    return Draws(scales, chains.stats, strength, centers, last)


def as_idata(
    draws: Draws, values: np.ndarray, units: Units, names: list[str], ids: np.ndarray
) -> xr.DataTree:
    """Lay the draws out for ArviZ, with σ² on the user's scale."""
    return to_datatree(
        {**draws.scales, "sigma2": draws.scales["sigma2"] * units.noise**2},
        sample_stats={name: a * units.noise**2 for name, a in draws.stats.items()},
        observed_data={"X": units.expanded(values)},
        dims={
            "edge_precision": ["edge"],
            "feature_precision": ["feature"],
            "X": ["row", "feature"],
        },
        coords={"feature": names, "row": ids},
    )
