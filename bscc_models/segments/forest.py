"""The method "forest": a posterior over the segments themselves."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bscc_models.errors import InputError
from bscc_models.posterior.idata import pooled, to_datatree
from bscc_models.posterior.partitions import label_probabilities, point_partition
from bscc_models.segments.basis import Basis
from bscc_models.segments.observations import Network, Observations
from bscc_models.segments.summary import Found, largest_first, with_limits
from bscc_models.segments.tuning import HeldOut, folds_of, tidy_size
from bscc_models.solvers.fusion.families import FAMILIES
from bscc_models.solvers.fusion.glm import fit_pooled
from bscc_models.validation import check_memory
from samplers.forest.topology import topology
from samplers.network import SegmentForest, SegmentProblem, segment_problem
from samplers.runner import Chains, run_chains

# Each family's most waves, and the scale of its prior on jumps.
_MOST_WAVES = {"gaussian": 300, "poisson": 150, "logistic": 60}
_JUMP_SCALE = {"gaussian": 0.2, "poisson": 0.2, "logistic": 0.4}
_BACKGROUND_SCALE = 0.2
# Only binary data leave the borders wide room to wander.
_KERNELS = {name: SegmentForest(passes=10 if name == "logistic" else 4) for name in FAMILIES}
_WAVE_CELLS, _FEWEST_WAVES = 250_000, 40  # large graphs get fewer waves
_MOST_JUMPS = 3000  # coefficients in one factorisation
_WAVE_BLOCK = 64  # waves are padded to a multiple, or to the most
_FOLD_SHARE = 0.1  # of a chain's sweeps, which each fold gets


def find_by_forest(
    data: Observations,
    network: Network,
    family: str,
    asked: Mapping[str, Any],
    terms: list[str],
    chains: dict[str, Any],
) -> Found:
    """Sample partitions with their coefficients, cross-validate, and settle on one partition."""
    basis = _basis(data, family)
    problem = _problem(data, network, basis, family, asked)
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
        held_out = _cross_validate(problem, basis, run, folds, settings)
    nodes, partitions, draws = network.nodes, pooled(idata, "labels"), pooled(idata, "coef")
    labels = largest_first(point_partition(partitions, "vi", network.graph), nodes)
    # The median over a segment's rows is not swayed by those that a draw puts across the border.
    medians = [np.median(draws[:, nodes[labels[nodes] == k]], 1) for k in range(labels.max() + 1)]
    counts = pd.Series(pooled(idata, "n_clusters"), name="n_clusters")
    details = {
        "min_segment_size_": int(problem.prior.min_size),
        "n_iter_": chains["num_warmup"] + chains["num_samples"],
        "label_probabilities_": label_probabilities(labels, partitions)[nodes],
        "n_clusters_probabilities_": counts.value_counts(normalize=True).sort_index(),
    }
    background = basis.unit * run.means["background"].mean(axis=0) if smooth else None
    by_segment = with_limits(np.stack(medians, axis=1))
    return Found(labels, draws.mean(axis=0), background, by_segment, held_out, details, idata)


def _basis(data: Observations, family: str) -> Basis:
    """Standardise each column alone, so that each learns how much it varies, and centre η."""
    basis = Basis.of(data.covariates, data.y, family, True, data.weights, data.shared, False)
    if family == "gaussian":
        return basis
    ones = np.ones((1, len(data.y)))
    level = fit_pooled(FAMILIES[family], ones, data.y, data.row_weights, data.offset)[0]
    return basis._replace(level=float(level) if data.row_weights @ data.y else -np.log(ones.size))


def _problem(
    data: Observations, network: Network, basis: Basis, family: str, asked: Mapping[str, Any]
) -> SegmentProblem:
    graph, size, gaussian = network.graph, asked["min_segment_size"], family == "gaussian"
    most = min(_MOST_WAVES[family], max(_WAVE_CELLS // graph.n_nodes, _FEWEST_WAVES))
    room = min(math.ceil(graph.n_nodes / _WAVE_BLOCK) * _WAVE_BLOCK, most)
    background = data.background(network, most if asked["background"] else 0)
    trees = topology(graph.n_nodes, graph.edges, graph.weights)
    design = basis.design(data.covariates)
    y = (data.y - basis.level) / basis.unit if gaussian else data.y
    unexplained = 1.0
    if gaussian:
        line = fit_pooled(FAMILIES[family], design, y, data.row_weights) @ design
        unexplained = max(np.average((y - line) ** 2, weights=data.weights), 1e-8)
    return segment_problem(
        design.T,
        trees,
        y,
        family=family,
        nodes=network.nodes,
        offset=0.0 if gaussian else data.offset + basis.level,
        weights=data.row_weights,
        n_varying=basis.n_varying,
        **background._asdict(),
        max_segments=asked["max_segments"] + int(trees.n_components) - 1,
        min_size=_least_size(basis.n_varying, len(y)) if size == "auto" else size,
        jump_scale=_JUMP_SCALE[family] * np.sqrt(unexplained),
        background_scale=_BACKGROUND_SCALE * np.sqrt(unexplained),
        noise_scale=0.01 * unexplained,
    ).padded(room)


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
    problem: SegmentProblem,
    basis: Basis,
    run: Chains,
    folds: list[tuple[np.ndarray, np.ndarray]],
    settings: dict[str, Any],
) -> HeldOut:
    """Carry a chain on with only each fold's training rows, until it forgets the others."""
    response, design = problem.response, problem.design
    family, gaussian = FAMILIES[response.family], response.family == "gaussian"
    kernel = _KERNELS[response.family]
    sweeps = max(int(_FOLD_SHARE * settings["num_samples"]), 10)
    short: dict[str, Any] = {
        "num_chains": 1,
        "num_warmup": sweeps,
        "num_samples": sweeps,
        "thinning": 2,
    }

    def expected(eta: np.ndarray) -> np.ndarray:
        return family.mean(basis.level + basis.unit * eta)

    predicted, one_model = [], []
    for at, (train, test) in enumerate(folds):
        weights = np.zeros(len(design))
        weights[train] = response.weights[train]
        fold = replace(problem, response=replace(response, weights=weights))
        start: dict[str, Any] = {
            "starts": [run.positions[at % len(run.positions)]],
            "seed": settings["seed"] + at,
        }
        coef = run_chains(kernel, fold, **(settings | short | start)).draws["coef"][0]
        etas = (np.sum(draw[problem.nodes[test]] * design[test], axis=1) for draw in coef)
        predicted.append(sum(map(expected, etas)) / len(coef))
        offset = 0.0 if gaussian else response.offset
        one_model.append(design[test] @ fit_pooled(family, design.T, response.y, weights, offset))
    rows = np.concatenate([test for _, test in folds])
    return HeldOut(rows, np.concatenate(predicted), expected(np.concatenate(one_model)))
