"""Square maps with what real ones have beside regions: smooth fields and overdispersed counts."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from bscc_models.graphs.graph import Graph
from bscc_models.validation import check_choice, check_integer

PATCHES = ("none", "block", "disc")
_MOST_SIDE = 2048


class SimulatedMap(NamedTuple):
    """Data on a lattice, and the truth behind them: ``signal`` is the mean or the rate."""

    y: np.ndarray
    signal: np.ndarray
    labels: np.ndarray
    graph: Graph
    exposure: np.ndarray | None = None
    covariate: np.ndarray | None = None


def simulate_field(
    patch: str = "none", side: int = 18, step: float = 4.0, swell: float = 3.0, seed: int = 0
) -> SimulatedMap:
    """Simulate a smooth field of standard deviation ``swell``, a patch on it, and unit noise.

    The field is white noise blurred over a ninth to a quarter of the side. The patch is raised by
    ``step``, and covers about a sixth of the map.
    """
    rng = np.random.default_rng(seed)
    labels = _patch(patch, side, rng)
    field = gaussian_filter(rng.normal(size=(3 * side, 3 * side)), side / rng.uniform(4, 9))
    field = field[side:-side, side:-side].ravel()
    signal = swell * (field - field.mean()) / field.std() + step * labels
    return SimulatedMap(rng.normal(signal), signal, labels, Graph.lattice(side, side))


def simulate_hot_spot(
    side: int = 18,
    risk: float = 2.5,
    effect: float = 0.3,
    dispersion: float = 0.25,
    expected: float = 20.0,
    seed: int = 0,
) -> SimulatedMap:
    """Simulate cases whose log risk has a covariate's ``effect``, a disc and independent noise."""
    rng = np.random.default_rng(seed)
    labels = _patch("disc", side, rng)
    covariate, noise, sizes = rng.normal(size=(3, side**2))
    rate = risk**labels * np.exp(effect * covariate + dispersion * noise)
    exposure = expected * np.exp(0.4 * sizes)
    y = rng.poisson(exposure * rate).astype(float)
    return SimulatedMap(y, rate, labels, Graph.lattice(side, side), exposure, covariate)


def _patch(patch: str, side: int, rng: np.random.Generator) -> np.ndarray:
    check_choice("patch", patch, PATCHES)
    check_integer("side", side, low=6, high=_MOST_SIDE)
    places = np.indices((side, side)).reshape(2, -1).T / (side - 1) - rng.uniform(0.35, 0.65, 2)
    inside = np.hypot(*places.T) < 0.24 if patch == "disc" else np.abs(places).max(axis=1) < 0.21
    return inside.astype(int) * (patch != "none")
