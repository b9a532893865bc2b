"""From an entry's ``params``, ``cases`` and ``grid`` to the arguments of each point."""

import datetime
import math
from collections.abc import Collection, Hashable, Mapping
from itertools import product
from typing import Any

import numpy as np

from bscc_models._wording import listing, suggestion
from bscc_models.batch.config import Span, Varied, validated
from bscc_models.batch.identity import digest
from bscc_models.errors import InputError

MOST_FITS = 1_000_000
MOST_VALUES = 100_000  # of one argument, or on a path


def count_points(entry: Varied) -> int:
    """Return how many points an entry has, without making them."""
    axes = (_axis(name, given) for name, given in flattened(entry.grid).items())
    lengths = [axis.points if isinstance(axis, Span) else len(axis) for axis in axes]
    count = math.prod(lengths, start=len(entry.cases) or 1)
    if count > MOST_FITS:
        raise InputError(
            f"The grid has {in_figures(count)} points, and the limit of a batch is {MOST_FITS:,} "
            "fits. Use fewer values, or 'cases' for arguments that vary together."
        )
    return count


def points(entry: Varied) -> list[dict[str, Any]]:
    """Return what varies, point by point; the grid's last key changes fastest."""
    axes = {name: values_of(name, given) for name, given in flattened(entry.grid).items()}
    return [
        flattened(case) | dict(zip(axes, values, strict=True))
        for case in entry.cases or [{}]
        for values in product(*axes.values())
    ]


def values_of(name: str, given: Any) -> list[Any]:
    """Return a list as it is, or the values of a `Span` to six digits."""
    if isinstance(axis := _axis(name, given), Span):
        if axis.spacing == "log" and min(axis.start, axis.stop) <= 0:
            raise InputError(f"{name} cannot reach 0 on a log scale. Add spacing = 'linear'.")
        space = np.geomspace if axis.spacing == "log" else np.linspace
        return [float(f"{value:.6g}") for value in space(axis.start, axis.stop, axis.points)]
    seen = set()
    for value in axis:
        if (key := value if isinstance(value, Hashable) else (digest(value),)) in seen:
            raise InputError(f"{name} lists {value!r} twice. For repeats, set replicates.")
        seen.add(key)
    return [_checked(name, value) for value in axis]


def in_figures(count: int) -> str:
    """Return ``1,200``, or a bound for a count that would fill the screen."""
    return f"{count:,}" if count < 10**18 else "over a billion billion"


def _axis(name: str, given: Any) -> Span | list[Any]:
    if isinstance(given, Mapping):
        given = validated(Span, given, name)
    elif not isinstance(given, list) or not given:
        raise InputError(
            f"{name} needs a list of values, or {{start, stop, points}}; it is {given!r}."
        )
    if (count := given.points if isinstance(given, Span) else len(given)) > MOST_VALUES:
        raise InputError(
            f"{name} has {in_figures(count)} values, and the limit is {MOST_VALUES:,}. Use fewer."
        )
    return given


def flattened(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Turn ``{"prior": {"rate": 1}}`` into ``{"prior.rate": 1}``. A `Span` stays whole."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, Mapping) and not value.keys() & Span.model_fields.keys():
            flat |= flattened(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = _checked(prefix + key, value)
    return flat


def check_names(given: Collection[str], known: Collection[str], owner: str) -> None:
    """Refuse an argument that ``owner`` does not take."""
    for name in given:
        if name in ("seed", "random_state"):
            raise InputError(f"Remove {name!r}: each fit's seed comes from the top-level seed.")
        if name not in known:
            hint = suggestion(name, known) or f" It takes {listing(known, 30)}."
            raise InputError(f"{owner} has no argument {name!r}.{hint}")


def _checked(name: str, value: Any) -> Any:
    if isinstance(value, datetime.date | datetime.time):
        raise InputError(f"{name} cannot be a date or a time. Put it in quotes.")
    return value
