"""The method "forest": a posterior over the segments themselves."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bscc_models.errors import InputError
from bscc_models.posterior.idata import pooled, to_datatree
from bscc_models.posterior.partitions import label_probabilities, point_partition
from bscc_models.segments.basis import Basis
from bscc_models.segments.observations import Network, Observations
from bscc_models.segments.penalised import solver_settings
from bscc_models.segments.summary import Found, largest_first, with_limits
from bscc_models.segments.tuning import HeldOut, folds_of, tidy_size, unit_correlation
from bscc_models.solvers.fusion.families import FAMILIES
from bscc_models.solvers.fusion.glm import fit_pooled
from bscc_models.validation import check_memory
from samplers.forest.topology import topology
from samplers.network import SegmentForest, SegmentProblem, segment_problem
from samplers.runner import Chains, run_batch, run_chains

# Each family's most waves, and the scale of its prior on jumps.
_MOST_WAVES = {"gaussian": 300, "poisson": 150, "logistic": 60}
_JUMP_SCALE = {"gaussian": 0.2, "poisson": 0.2, "logistic": 0.4}
_BACKGROUND_SCALE = 0.2
# Only binary data leave the borders wide room to wander.
_KERNELS = {name: SegmentForest(passes=10 if name == "logistic" else 4) for name in FAMILIES}
_WAVE_CELLS, _FEWEST_WAVES = 250_000, 40  # large graphs get fewer waves
_MOST_JUMPS = 3000  # coefficients in one factorisation
_WAVE_BLOCK = 64  # waves are padded to a multiple, or to the most
_FOLD_SHARE = 0.1  # of a chain's sweeps after warm-up, which each fold gets

Stated = tuple[Basis, SegmentProblem]


def find_by_forest(
    data: Observations,
    network: Network,
    family: str,
    asked: Mapping[str, Any],
    terms: list[str],
    chains: dict[str, Any],
) -> Found:
    """Sample partitions with their coefficients, cross-validate, and settle on one partition."""
    pilot = solver_settings({**asked, "background": False}, family)
    correlation = unit_correlation(data, pilot, asked, chains["seed"])
    data = data.discounted(correlation)
    state = _stating(data, network, family, asked)
    basis, problem = state(data.row_weights)
    _check_size(problem, chains)
    keep = ["coef", "labels", "n_clusters"] + ["sigma2"] * (family == "gaussian")
    smooth = len(problem.spectrum) > 0
    settings: dict[str, Any] = chains | {
        "keep": keep + ["amplitude"] * smooth,
        "average": ["background"] * smooth,
    }
    run = _on_real_nodes(run_chains(_KERNELS[family], problem, **settings), network.graph.n_nodes)
    idata = _in_users_units(run, basis, data.y, terms)
    held_out = None
    if asked["cv"] is not None:
        folds = folds_of(data, asked["cv"], family, chains["seed"])
        held_out = _cross_validate(state, data.row_weights, folds, settings)
    nodes, partitions, draws = network.nodes, pooled(idata, "labels"), pooled(idata, "coef")
    labels = largest_first(point_partition(partitions, "vi", network.graph), nodes)
    # The median over a segment's rows is not swayed by those that a draw puts across the border.
    medians = [np.median(draws[:, nodes[labels[nodes] == k]], 1) for k in range(labels.max() + 1)]
    counts = pd.Series(pooled(idata, "n_clusters"), name="n_clusters")
    details = {
        "min_segment_size_": int(problem.prior.min_size),
        "n_iter_": chains["num_warmup"] + chains["num_samples"],
        "group_correlation_": correlation,
        "n_clusters_probabilities_": counts.value_counts(normalize=True).sort_index(),
    }
    background = basis.unit * run.means["background"].mean(axis=0) if smooth else None
    by_segment = with_limits(np.stack(medians, axis=1))
    chances = label_probabilities(labels, partitions)
    return Found(labels, draws.mean(0), background, by_segment, held_out, details, idata, chances)


def _basis(data: Observations, family: str) -> Basis:
    """Standardise each column alone, so that each learns how much it varies, and centre η."""
    basis = Basis.of(data.covariates, data.y, family, True, data.weights, data.shared, False)
    if family == "gaussian":
        return basis
    ones = np.ones((1, len(data.y)))
    level = fit_pooled(FAMILIES[family], ones, data.y, data.row_weights, data.offset)[0]
    return basis._replace(level=float(level) if data.row_weights @ data.y else -np.log(ones.size))


def _stating(
    data: Observations, network: Network, family: str, asked: Mapping[str, Any]
) -> Callable[[np.ndarray], Stated]:
    """Return what states the model for any weights of the rows. It reads no y of weight 0."""
    graph, size, gaussian = network.graph, asked["min_segment_size"], family == "gaussian"
    most = min(_MOST_WAVES[family], max(_WAVE_CELLS // graph.n_nodes, _FEWEST_WAVES))
    room = min(math.ceil(graph.n_nodes / _WAVE_BLOCK) * _WAVE_BLOCK, most)
    background = data.background(network, most if asked["background"] else 0)
    trees = topology(graph.n_nodes, graph.edges, graph.weights)

    def state(weights: np.ndarray) -> Stated:
        basis = _basis(data._replace(weights=weights), family)
        design = basis.design(data.covariates)
        y = np.where(weights > 0, (data.y - basis.level) / basis.unit if gaussian else data.y, 0)
        unexplained = 1.0
        if gaussian:
            line = fit_pooled(FAMILIES[family], design, y, weights) @ design
            unexplained = max(np.average((y - line) ** 2, weights=weights), 1e-8)
        return basis, segment_problem(
            design.T,
            trees,
            y,
            family=family,
            nodes=network.nodes,
            offset=0.0 if gaussian else data.offset + basis.level,
            weights=weights,
            n_varying=basis.n_varying,
            **background._asdict(),
            max_segments=asked["max_segments"] + int(trees.n_components) - 1,
            min_size=_least_size(basis.n_varying, len(y)) if size == "auto" else size,
            jump_scale=_JUMP_SCALE[family] * np.sqrt(unexplained),
            background_scale=_BACKGROUND_SCALE * np.sqrt(unexplained),
            noise_scale=0.01 * unexplained,
        ).padded(room)

    return state


def _on_real_nodes(run: Chains, n_nodes: int) -> Chains:
    draws = {name: run.draws[name][:, :, :n_nodes] for name in ("coef", "labels")}
    means = {name: each[:, :n_nodes] for name, each in run.means.items()}
    return run._replace(draws=run.draws | draws, means=means)


def _least_size(n_varying: int, n_rows: int) -> int:
    """In a small table too, a segment needs several rows a coefficient, or it fits outliers."""
    return max(tidy_size(n_varying, n_rows), min(5 * n_varying, n_rows // 5), 1)


def _check_size(problem: SegmentProblem, chains: dict[str, Any]) -> None:
    (n, d), v, n_nodes = problem.design.shape, problem.n_varying, int(problem.graph.n_real)
    if problem.max_segments * v > _MOST_JUMPS:
        raise InputError(
            f"{problem.max_segments:,} segments (max_segments, and one for each further component "
            f"of the graph) of {v} coefficients are too many to sample; the limit is "
            f"{_MOST_JUMPS:,} in all. Name some covariates in shared, or use method='iwls'."
        )
    draws = chains["num_chains"] * (chains["num_samples"] // chains["thinning"])
    check_memory(
        32 * (n_nodes * draws * d + chains["num_chains"] * n * v * d),
        f"Sampling {draws:,} draws of {d} coefficients at {n_nodes:,} places",
        "Raise thinning, or use method='iwls'.",
    )


def _in_users_units(run: Chains, basis: Basis, y: np.ndarray, terms: list[str]) -> xr.DataTree:
    units = {"sigma2": basis.unit**2, "amplitude": basis.unit}
    draws = run.draws | {name: run.draws[name] * units[name] for name in units if name in run.draws}
    draws["coef"], draws["labels"] = basis.restore(draws["coef"]), draws["labels"].astype(np.int16)
    return to_datatree(
        draws,
        sample_stats=run.stats,
        observed_data={"y": y},
        dims={"coef": ["node", "term"], "labels": ["node"], "y": ["row"]},
        coords={"term": terms},
    )


def _cross_validate(
    state: Callable[[np.ndarray], Stated],
    weights: np.ndarray,
    folds: list[tuple[np.ndarray, np.ndarray]],
    settings: dict[str, Any],
) -> HeldOut:
    """Run one chain a fold from the start, on a model that never sees the test rows' responses."""
    stated = [state(weights * np.isin(np.arange(len(weights)), train)) for train, _ in folds]
    name = stated[0][1].response.family
    sweeps = max(int(_FOLD_SHARE * settings["num_samples"]), 10)
    short: dict[str, Any] = settings | {"num_chains": 1, "num_samples": sweeps, "thinning": 2}
    seeds = short.pop("seed") + 1 + np.arange(len(folds))
    runs = run_batch(_KERNELS[name], [each for _, each in stated], seeds=seeds.tolist(), **short)
    family, predicted, one_model = FAMILIES[name], [], []
    for (basis, problem), run, (_, test) in zip(stated, runs, folds, strict=True):
        response, design = problem.response, problem.design
        etas = np.sum(run.draws["coef"][0][:, problem.nodes[test]] * design[test], axis=2)
        predicted.append(family.mean(basis.level + basis.unit * etas).mean(axis=0))
        line = fit_pooled(family, design.T, response.y, response.weights, response.offset)
        one_model.append(family.mean(basis.level + basis.unit * design[test] @ line))
    rows = np.concatenate([test for _, test in folds])
    return HeldOut(rows, np.concatenate(predicted), np.concatenate(one_model))
