"""The list of fits that a config asks for, each with its identity and its seeds."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from bscc_models.batch.config import Config, EstimatorEntry
from bscc_models.batch.grids import (
    MOST_FITS,
    count_points,
    flattened,
    in_figures,
    points,
    values_of,
)
from bscc_models.batch.identity import digest, seed_of
from bscc_models.batch.models import build, foreign_module
from bscc_models.batch.sources import Source, sources_of
from bscc_models.errors import InputError
from bscc_models.studies.metrics import HIGHER_IS_BETTER, LOWER_IS_BETTER, METRICS
from bscc_models.validation import check_choice, check_memory

# Part of every fit's id. It is not the package's version, whose change would orphan stored fits.
_ID_SCHEME = "0.1.0"
_BYTES_PER_FIT = 4000  # its recipe, its outcome and its rows in the tables


@dataclass(frozen=True)
class Recipe:
    """All that a worker needs for one fit, besides its `Source`.

    Attributes
    ----------
    data_seed : int
        The same for every estimator, so that they are compared on the same replicates.
    path : dict or None
        The arguments of a clustering's path, of which ``best_by`` picks the step to score.
    """

    model: str
    arguments: dict[str, Any]
    data_seed: int
    seed: int
    source_key: str
    path: dict[str, Any] | None = None
    best_by: str | None = None
    figure: bool = False
    save_model: bool = False

    @cached_property
    def id(self) -> str:
        """A digest of all that decides the outcome, but for the version that runs it."""
        return digest(_ID_SCHEME, *(getattr(self, field.name) for field in fields(self)))


@dataclass(frozen=True)
class Fit:
    """One row of the results. ``point`` has the estimator's arguments that vary."""

    source: Source
    estimator: str
    point: dict[str, Any]
    replicate: int
    best_by: str | None
    recipe: Recipe


class Study(NamedTuple):
    """A config, checked and laid out as fits. ``notes`` say how its files were read."""

    config: Config
    fits: list[Fit]
    notes: list[str]


def plan_fits(
    config: Config,
    folder: Path,
    notes: list[str],
    replicates: int | None = None,
    import_models: bool = True,
) -> list[Fit]:
    """Check everything that can be checked without fitting, and list the fits in table order."""
    _check_size(config, replicates)
    for metric in config.metrics or ():
        check_choice("Each of metrics", metric, METRICS)
    data = []
    for number, entry in enumerate(config.data, 1):
        with _within(f"data #{number}"):
            data.append((entry, sources_of(entry, folder, notes)))
    data_names = _distinct([entry.title for entry in config.data], "data")
    names = [entry.title for entry in config.estimators]
    methods = []
    for number, method in enumerate(config.estimators, 1):
        with _within(f"estimators #{number}"):
            methods.append((method, *_checked(method, data_names, import_models)))
    _distinct(names, "estimators")

    fits = []
    for entry, source in ((entry, source) for entry, sources in data for source in sources):
        for name, (method, grid, path) in zip(names, methods, strict=True):
            if not method.takes(entry):
                continue
            if method.best_by in ("rand", "adjusted_rand") and entry.path and not entry.labels:
                raise InputError(f"{name!r} is tuned by true groups: give {entry.path} 'labels'.")
            for point in grid:
                arguments = flattened(method.params) | point
                for replicate in range(config.replicates_of(entry, method, replicates)):
                    data_seed = seed_of(config.seed, source.key, replicate)
                    recipe = Recipe(
                        method.model,
                        arguments,
                        data_seed,
                        seed_of(data_seed, method.model, arguments),
                        source.key,
                        path,
                        None if path is None else method.best_by,
                        method.figure and replicate == 0,
                        config.save_models,
                    )
                    fits.append(Fit(source, name, point, replicate, method.best_by, recipe))
    return fits


def _check_size(config: Config, replicates: int | None) -> None:
    """Count the fits from the declared sizes, before any grid or data set is made."""
    counts: dict[str, list[int]] = {"data": [], "estimators": []}
    for kind, each in counts.items():
        for number, entry in enumerate(getattr(config, kind), 1):
            with _within(f"{kind} #{number}"):
                each.append(count_points(entry))
    total = sum(
        n_sources * n_points * config.replicates_of(data, method, replicates)
        for data, n_sources in zip(config.data, counts["data"], strict=True)
        for method, n_points in zip(config.estimators, counts["estimators"], strict=True)
        if method.takes(data)
    )
    remedy = "Use fewer replicates (--replicates N runs the first N) or smaller grids."
    if total > MOST_FITS:
        raise InputError(
            f"This batch has {in_figures(total)} fits, and the limit is {MOST_FITS:,}. {remedy}"
        )
    check_memory(_BYTES_PER_FIT * total, f"A batch of {total:,} fits", remedy)


def _checked(
    entry: EstimatorEntry, data_names: list[str], import_models: bool
) -> tuple[list[dict[str, Any]], dict[str, Any] | None]:
    """Return an entry's grid and the arguments of its path."""
    for name in entry.data or ():
        check_choice("Each of data", name, data_names)
    if entry.data == []:
        raise InputError("'data' is empty, so this estimator would never run.")
    if entry.best_by is not None:
        check_choice("best_by", entry.best_by, (*HIGHER_IS_BETTER, *LOWER_IS_BETTER))
    grid = points(entry)
    path = None if entry.path is None else entry.path.model_dump(exclude_none=True)
    if import_models or foreign_module(entry.model) is None:
        for point in grid:
            model = build(entry.model, flattened(entry.params) | point)
        if entry.figure and not hasattr(model, "report"):
            raise InputError(f"{entry.model} draws no figure. Remove 'figure'.")
        if path is not None and not hasattr(model, "cluster_path"):
            if not hasattr(model, "path"):
                raise InputError(
                    "Only BayesianConvexClustering and ConvexClustering have a 'path'."
                )
            if path.keys() - {"values"}:
                raise InputError("The 'path' of ConvexClustering takes only 'values'.")
    if path is not None and "values" in path:
        path["values"] = values_of("path.values", path["values"])
    return grid, path


def _distinct(names: list[str], kind: str) -> list[str]:
    if repeated := [name for i, name in enumerate(names) if name in names[:i]]:
        raise InputError(f"Two [[{kind}]] are called {repeated[0]!r}. Give each its own 'name'.")
    return names


@contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"In {place}: {str(error).removeprefix('In ')}") from None
