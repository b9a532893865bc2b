"""Longitude and latitude: finding them among columns, and distances along the globe."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from bscc_models.errors import InputError, InputWarning

_LONGITUDE = {"lon", "long", "lng", "longitude"}
_LATITUDE = {"lat", "latitude"}


def lon_lat(names: Sequence[Any] | None, values: np.ndarray) -> tuple[int, int] | None:
    """Return the columns of longitude and latitude, if names and (n, g) values show one pair.

    The names may share other words, as ``pickup_lon`` and ``pickup_lat`` do.
    """
    words = [
        [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+|=", str(name))]
        for name in ([] if names is None else names)
    ]
    pairs = [
        (i, j)
        for i, east in enumerate(words)
        if _LONGITUDE.intersection(east) and "=" not in east
        for j, north in enumerate(words)
        if _LATITUDE.intersection(north)
        and [w for w in east if w not in _LONGITUDE] == [w for w in north if w not in _LATITUDE]
    ]
    return pairs[0] if len(pairs) == 1 and are_degrees(*values[:, pairs[0]].T) else None


def columns_for(
    metric: str, names: Sequence[Any] | None, values: np.ndarray
) -> tuple[int, int] | None:
    """Return the columns of longitude and latitude that `Graph.knn` is to use, if any."""
    pair = lon_lat(names, values) if values.shape[1] == 2 and metric != "euclidean" else None
    if pair and names is not None and metric == "auto":
        note_great_circles(names, pair, "Pass metric='euclidean' for a plane.")
    if pair or metric != "haversine":
        return pair
    for pair in [(0, 1), (1, 0)] if values.shape[1] == 2 else []:
        if are_degrees(*values[:, pair].T):
            return pair
    raise InputError(
        "metric='haversine' needs two columns in degrees: longitude, and latitude from -90 to 90. "
        "For projected coordinates use metric='euclidean'."
    )


def are_degrees(longitude: np.ndarray, latitude: np.ndarray) -> bool:
    """Tell whether the values lie within the ranges of degrees."""
    return not ((np.abs(longitude) > 360).any() or (np.abs(latitude) > 90).any())


def on_sphere(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """Return points in space, (n, 3), in units of one degree along a great circle.

    A chord grows with its arc, so the nearest points in space are the nearest on the globe.
    """
    east, north = np.radians(longitude % 360), np.radians(latitude)
    ring = np.where(np.abs(latitude) == 90, 0.0, np.cos(north))
    return np.degrees(np.column_stack([ring * np.cos(east), ring * np.sin(east), np.sin(north)]))


def flat_map(points: np.ndarray) -> np.ndarray:
    """Return (n, 2) places to draw points of `on_sphere`, in proportion and whole across 180°."""
    x, y, z = points.T
    north = np.arctan2(z, np.hypot(x, y))
    middle = np.arctan2(y.mean(), x.mean())
    east = middle + (np.arctan2(y, x) - middle + np.pi) % (2 * np.pi) - np.pi
    return np.degrees(np.column_stack([east * np.cos(north.mean()), north]))


def note_great_circles(names: Any, pair: tuple[int, int], how_to_turn_off: str) -> None:
    """Say that two columns were taken for longitude and latitude."""
    warnings.warn(
        f"Columns {str(names[pair[0]])!r} and {str(names[pair[1]])!r} are taken as longitude and "
        f"latitude in degrees, so distances are measured on the globe. {how_to_turn_off}",
        InputWarning,
        stacklevel=3,
    )
