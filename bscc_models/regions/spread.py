"""Scales of measurements that neither ties, an offset nor a few wild values disturb."""

from typing import NamedTuple

import numpy as np

from bscc_models.graphs.graph import Graph

_MANY_TIES = 0.2  # of the edges
_FEWEST_LONE = 0.005  # of the nodes; with fewer that equal no neighbour, there is no noise
_LEAST_NOISE = 1e-4  # of the spread
_WILD = 5.0


class Spread(NamedTuple):
    """Where measurements lie.

    Attributes
    ----------
    centre, unit : float
        Their median, and a robust standard deviation.
    floor : float
        A standard deviation that the noise is known to have at least, whatever the ties suggest.
    wild : (p,)
        The nodes that lie far from all their neighbours.
    """

    centre: float
    unit: float
    floor: float
    wild: np.ndarray


def spread_of(y: np.ndarray, graph: Graph) -> Spread:
    """Measure ``y`` (p,), which is NaN where missing."""
    low, centre, high = np.nanquantile(y, [0.1, 0.5, 0.9])
    distances = np.abs(y[~np.isnan(y)] - centre)
    apart = distances[distances > 1e-14 * abs(centre)]
    unit = (high - low) / 2.56 if high > low else np.median(apart) if len(apart) else 0.0
    unit = float(unit if len(apart) else abs(centre) or 1.0)

    edges = graph.edges[~np.isnan(y[graph.edges]).any(axis=1)]
    gaps = np.abs(np.diff(y[edges], axis=1))[:, 0]
    nearest = np.full(len(y), np.inf)
    np.minimum.at(nearest, edges, gaps[:, None])
    is_lone = np.isfinite(nearest) & (nearest > 0)
    floor = _LEAST_NOISE * unit
    if is_lone.sum() > max(_FEWEST_LONE * len(y), 1) and not gaps.all():
        floor = max(floor, _floor(y, gaps, gaps[is_lone[edges].all(axis=1)]))
    noise = max(_deviation(gaps), floor)
    return Spread(float(centre), unit, floor, is_lone & (nearest > _WILD * noise))


def _floor(y: np.ndarray, gaps: np.ndarray, lone_gaps: np.ndarray) -> float:
    """Return the error of rounding, or where most of a noisy map is tied, part of its noise."""
    resolution = np.quantile(np.diff(np.unique(y[~np.isnan(y)])), 0.25, method="lower")
    floor = float(resolution) / np.sqrt(12)
    if np.mean(gaps == 0) > _MANY_TIES and len(lone_gaps) > 0.05 * len(gaps):
        return max(floor, 0.8 * _deviation(lone_gaps))
    return floor


def _deviation(gaps: np.ndarray) -> float:
    """Return the standard deviation of normals whose differences have these sizes."""
    return float(np.median(gaps)) / 0.954 if len(gaps) else 0.0
