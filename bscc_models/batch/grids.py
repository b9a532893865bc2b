"""From an entry's ``params``, ``cases`` and ``grid`` to the arguments of each point."""

import datetime
from collections.abc import Collection, Mapping
from itertools import product
from typing import Any

import numpy as np

from bscc_models._wording import listing, suggestion
from bscc_models.batch.config import Span, Varied, validated
from bscc_models.errors import InputError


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
    if isinstance(given, Mapping):
        span = validated(Span, given, name)
        if span.spacing == "log" and min(span.start, span.stop) <= 0:
            raise InputError(f"{name} cannot reach 0 on a log scale. Add spacing = 'linear'.")
        space = np.geomspace if span.spacing == "log" else np.linspace
        return [float(f"{value:.6g}") for value in space(span.start, span.stop, span.points)]
    if not isinstance(given, list) or not given:
        raise InputError(
            f"{name} needs a list of values, or {{start, stop, points}}; it is {given!r}."
        )
    if repeated := [value for i, value in enumerate(given) if value in given[:i]]:
        raise InputError(f"{name} lists {repeated[0]!r} twice. For repeats, set replicates.")
    return [_checked(name, value) for value in given]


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
