"""The two tables of a batch: one row a fit, and means over replicates."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from bscc_models import __version__
from bscc_models._wording import counted, listing
from bscc_models.batch.fitting import Outcome
from bscc_models.batch.plan import Fit
from bscc_models.studies.metrics import LOWER_IS_BETTER, METRICS

_DIGITS = 10


def shown_metrics(asked: Sequence[str] | None, outcomes: Mapping[str, Outcome]) -> list[str]:
    """Return the metrics that the config names, or else all that some fit has."""
    if asked is not None:
        return list(dict.fromkeys(asked))
    measured = {name for outcome in outcomes.values() for name in outcome.scores}
    return [name for name in METRICS if name in measured]


def results_table(
    fits: Sequence[Fit], outcomes: Mapping[str, Outcome], metrics: Sequence[str]
) -> pd.DataFrame:
    """Return one row a fit. In one version, only the "seconds" differ between runs."""
    own = [outcomes[fit.recipe.id] for fit in fits]
    columns: dict[str, Any] = {"data": [fit.source.name for fit in fits]}
    columns |= _spread([fit.source.point for fit in fits])
    columns["estimator"] = [fit.estimator for fit in fits]
    columns |= _spread([fit.point for fit in fits], "param_")
    columns["replicate"] = [fit.replicate for fit in fits]
    columns["status"] = ["ok" if outcome.error is None else "failed" for outcome in own]
    on_path = ["path_value"] * any("path_value" in outcome.scores for outcome in own)
    for name in [*metrics, *on_path]:
        columns[name] = [_rounded(outcome.scores.get(name)) for outcome in own]
    return pd.DataFrame(
        {
            **columns,
            "warnings": [" ".join(outcome.warnings) for outcome in own],
            "error": [outcome.error or "" for outcome in own],
            "fit": [fit.recipe.id for fit in fits],
            "data_seed": [fit.recipe.data_seed for fit in fits],
            "seed": [fit.recipe.seed for fit in fits],
            "seconds": [outcome.seconds for outcome in own],
            "cpu_seconds": [outcome.cpu_seconds for outcome in own],
            "version": [outcome.version for outcome in own],
        }
    )


def mixed_versions(versions: Iterable[str]) -> str | None:
    """Say which of the fits' versions are not this one, if any."""
    counts = Counter(versions)
    others = [f"{v} made {counted(n, 'fit')}" for v, n in counts.items() if v != __version__]
    if not others:
        return None
    return (
        f"This is bscc-models {__version__}, but version {listing(others, quote=False)} of this "
        "batch, and versions can give different results. The column 'version' of results.csv "
        "tells them apart; the means do not. --refit-old fits them again."
    )


def summary_table(
    fits: Sequence[Fit], outcomes: Mapping[str, Outcome], metrics: Sequence[str]
) -> pd.DataFrame:
    """Return each metric's mean and standard error for each data set, estimator and grid point.

    An estimator with ``best_by`` has one row, from each replicate's first best grid point.
    """
    groups: dict[Any, dict[int, list[Outcome]]] = {}
    firsts: dict[Any, Fit] = {}
    for fit in fits:
        key = (fit.source, fit.estimator, None if fit.best_by else repr(fit.point))
        firsts.setdefault(key, fit)
        groups.setdefault(key, {}).setdefault(fit.replicate, []).append(outcomes[fit.recipe.id])
    rows = []
    for key, replicates in groups.items():
        first, tried = firsts[key], [each for some in replicates.values() for each in some]
        chosen = [best for some in replicates.values() if (best := _best(some, first.best_by))]
        scores = pd.DataFrame([each.scores for each in chosen], columns=metrics, dtype=float)
        row: dict[str, Any] = {
            "data": first.source.name,
            "case": in_words(first.source.point),
            "estimator": first.estimator,
            "params": "" if first.best_by else in_words(first.point),
            "best_by": first.best_by or "",
            "replicates": len(chosen),
            "failed": sum(each.error is not None for each in tried),
            "warned": sum(bool(each.warnings) for each in chosen),
        }
        for name, values in scores.items():
            row |= {str(name): _rounded(values.mean()), f"{name}_se": _rounded(values.sem())}
        rows.append(row | {"cpu_seconds": round(sum(e.cpu_seconds for e in tried) / len(tried), 3)})
    return pd.DataFrame(rows)


def in_words(point: Mapping[str, Any]) -> str:
    """Return ``n_rows=10, snr=4``."""
    return ", ".join(f"{name}={value}" for name, value in point.items())


def _best(outcomes: list[Outcome], metric: str | None) -> Outcome | None:
    done = [each for each in outcomes if each.error is None and metric in (None, *each.scores)]
    if metric is None or not done:
        return done[0] if done else None
    return (min if metric in LOWER_IS_BETTER else max)(done, key=lambda each: each.scores[metric])


def _spread(points: list[dict[str, Any]], prefix: str = "") -> dict[str, pd.Series]:
    """Make a column of each argument. Whole numbers stay whole beside the gaps."""
    columns = {}
    for name in dict.fromkeys(name for point in points for name in point):
        values = [point.get(name) for point in points]
        cells = [str(value) if isinstance(value, list | dict) else value for value in values]
        columns[prefix + name] = pd.Series(cells, dtype=object if None in cells else None)
    return columns


def _rounded(value: float | None) -> float:
    return float("nan") if value is None else float(f"{value:.{_DIGITS}g}")
