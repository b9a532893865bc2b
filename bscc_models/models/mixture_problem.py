"""From a table and a prior to the sparse mixture's problem."""

from functools import lru_cache
from typing import Any

import jax
import numpy as np

from bscc_models.errors import InputError
from bscc_models.validation import check_integer
from samplers.mixture import Categories, MixtureProblem, Numbers
from samplers.mixture.hints import search_hints
from samplers.scales import ScalePrior, scale_prior
from samplers.scales.elementwise import log_densities

RELEVANT = 0.1  # the g below which a column's centres fuse exactly
RATIOS = np.r_[1e-6, 10 ** np.arange(-0.75, 4, 0.5)]  # the values of g, of which the first is for 0
_FEWEST_RELEVANT = 3.0  # columns that the smallest global scale expects; fewer would be no clusters
_N_SCALES, _FINE = 24, 8


def mixture_problem(given: Any) -> MixtureProblem:
    """Return the problem of `SparseMixtureGibbs`, from a namespace of the model's arguments."""
    X = np.array(given.X, float)
    if X.ndim != 2 or np.isinf(X).any():
        raise InputError("X must be a table of finite numbers, with NaN where a cell is missing.")
    sizes = levels_of(given.n_levels, X.shape[1])
    if (((X < 0) | (sizes <= X) | (X % 1 > 0)) & (sizes > 0)).any():
        raise InputError("A column of categories must hold whole numbers from 0 to n_levels - 1.")
    problem = without_pivots(given, X, np)
    table = np.hstack([block.X for block, _ in problem.blocks(problem.grid)])
    hints: Any = search_hints(table, given.n_clusters, given.max_clusters)
    return problem._replace(pivots=hints[0], starts=hints[1])


def without_pivots(given: Any, X: Any, xp: Any) -> MixtureProblem:
    """Return all that the model needs, with the arrays of ``xp``. X may be traced."""
    (n, p), n_levels = X.shape, levels_of(given.n_levels, X.shape[1])
    values, numbers, categories = X[:, n_levels == 0], None, None
    if values.size:
        floor = xp.broadcast_to(given.noise_floor, (p,))[n_levels == 0]
        values, seen = xp.nan_to_num(values), ~xp.isnan(values)
        arrays: Any = values, seen, seen.sum(0), (values**2).sum(0), floor, given.noise_shape
        numbers = Numbers(
            *(xp.asarray(each, float) for each in (*arrays, given.noise_rate, given.vagueness))
        )
    if len(sizes := n_levels[n_levels > 0]):
        source = np.arange(len(sizes)).repeat(sizes)
        level = np.arange(len(source)) - np.searchsorted(source, source)
        shares = 1 / sizes[source] if given.shares is None else xp.asarray(given.shares, float)
        arrays = 1.0 * (X[:, n_levels > 0][:, source] == level), shares, np.eye(len(sizes))[source]
        categories = Categories(*arrays)
    rest: Any = np.ones(n), *_priors(given, n_levels), xp.asarray(given.concentration, float)
    return MixtureProblem._make([numbers, categories, *rest, None, None])


def levels_of(n_levels: Any, p: int) -> np.ndarray:
    """Return each column's number of levels, which is 0 for numbers."""
    sizes = np.zeros(p, int) if n_levels is None else np.asarray(n_levels)
    if sizes.shape != (p,) or sizes.dtype.kind not in "iu" or (sizes < 0).any():
        raise InputError(f"n_levels must give each of the {p} columns 0, or its number of levels.")
    return sizes


def _priors(given: Any, n_levels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the grid of g, its chances under each global scale, and those of each count."""
    size, grid = check_integer("max_clusters", given.max_clusters, low=2), RATIOS[None]
    counts = 0.5 ** np.arange(size)
    if given.n_clusters is not None:
        counts = np.eye(size)[check_integer("n_clusters", given.n_clusters, high=size) - 1]
    if given.feature_weights is not None:
        weights = np.asarray(given.feature_weights, float)[np.argsort(n_levels > 0, kind="stable")]
        grid = grid / weights[:, None] ** 2
    prior = None if given.feature_prior is None else scale_prior(given.feature_prior)
    return grid, _chances(prior, len(n_levels)), counts / counts.sum()


@lru_cache(maxsize=64)
def _chances(prior: ScalePrior | None, p: int) -> np.ndarray:
    """Tabulate g = τ² / w, where w follows the prior. Without one, all columns share a g."""
    if prior is None:
        places = np.linspace(np.argmax(RATIOS > RELEVANT), len(RATIOS) - 1, _N_SCALES)
        return np.eye(len(RATIOS))[places.round().astype(int)]
    step = np.log(RATIOS[2] / RATIOS[1])
    log_v = step / _FINE * np.arange(-50 * _FINE, 50 * _FINE)
    with jax.ensure_compile_time_eval():
        logs = log_densities(prior, -log_v, 1.0)
    masses = np.exp(np.nan_to_num(logs, nan=-np.inf) - np.nanmax(logs))
    below = np.cumsum(masses) / masses.sum()
    share = min(_FEWEST_RELEVANT / p, 0.5)
    least = np.log(0.5) - np.interp(1 - share, below, log_v)
    shifts = np.linspace(least, np.log(300) - np.interp(0.5, below, log_v), _N_SCALES)
    bounds = np.interp(np.log(RATIOS[1:]) - step / 2 - shifts[:, None], log_v, below)
    chances = np.maximum(np.diff(bounds, prepend=0, append=1, axis=1), 1e-300)
    return chances / chances.sum(axis=1, keepdims=True)
