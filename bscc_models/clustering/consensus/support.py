"""How far the data support each number of clusters, and how much say the posterior has.

Each is a sum of a few named terms. Their weights, in ``weights.json``, are fitted by
``python -m benchmarks.cluster_weights``.
"""

import json
from collections.abc import Mapping
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

_LISTED = 0.02  # the support from which a level is one of the resolutions


class Facts(NamedTuple):
    """What is known of a table beside its levels.

    Attributes
    ----------
    flatness : float
        As in `Reference`.
    structured, along_graph : bool
        Whether any column shows structure, and whether that was judged along the user's graph.
    dependence : float
        Of the mixture's residuals; see `misfit`.
    components, sharpness, valley : float
        The mixture's mean number of clusters. For its most probable number, how well the draws
        agree and the least valley, which are 0 if that is one.
    n_used, n_columns : int
        The columns that count in the metric, and all of them.
    """

    n_rows: int
    flatness: float
    structured: bool
    along_graph: bool
    dependence: float
    components: float
    sharpness: float
    valley: float
    n_used: int
    n_columns: int


def say_terms(facts: Facts) -> dict[str, float]:
    """Return the terms of the log odds that the mixture's clusters are the answer."""
    return {
        "constant": 1.0,
        "valley": float(np.clip(facts.valley, 0, 3)),
        "sharpness": facts.sharpness,
        "many columns": np.log(min(facts.n_used, 20)),  # in a few, clusters have shapes
        "dependent residuals": min(facts.dependence, 0.5),
        "out of components": float(facts.components > 11),
    }


def division_terms(levels: pd.DataFrame, facts: Facts) -> dict[str, float]:
    """Return the terms of the log odds that the rows are more than one cloud.

    Skew and an even spread also favour a mixture. So its gain counts less what uniform columns
    would give, and again once every column is made normal.
    """
    return {
        "constant": 1.0,
        "firm and apart": firmness(levels).max(),
        "gain": _damped(levels["gain"].max() - facts.flatness),
        "normal gain": _damped(levels["normal_gain"].max()),
        "components": np.log(facts.components),
        "share of columns": np.log(max(facts.n_used / facts.n_columns, 0.05)),  # a few are luck
    }


def level_terms(levels: pd.DataFrame, facts: Facts) -> pd.DataFrame:
    """Return the terms of each level's log support, among those of two clusters or more.

    A coarse level recurs whenever a finer one does, so recurrence alone finds too few clusters. On
    most tables clouds gain from every further one, and their gain counts only if it has a peak.
    """
    counts, gain = levels.index.to_numpy(), levels["gain"]
    peaks = expit(min(gain.max() - gain.iloc[-3:].max() - 1.5, 20) / 0.3)
    terms = {
        "recurrence": levels["recurrence"],
        "many firm clusters": firmness(levels) * levels["weakest"] * np.log(counts),
        "apart": _apart(levels),
        "separation": np.log(levels["separation"]).clip(-1, 3),
        "last valley": levels["valley"].clip(0, 4).diff(-1).fillna(0),
        "modularity": levels["modularity"] - levels["modularity"].max(),
        "peak of the gain": -peaks * np.log1p(gain.max() - gain),
        "no cloud is two": gain.diff(-1).fillna(0).clip(-10, 0) / 10,
        "rows a cluster": np.log(np.minimum(facts.n_rows / counts, 20)),
    }
    return pd.DataFrame(terms)


def posterior_say(facts: Facts) -> float:
    """Return how far the mixture's draws with one number of clusters are believed."""
    return float(expit(_weighed("say", say_terms(facts))))


def bags_support(evidence: pd.DataFrame, facts: Facts) -> pd.Series:
    """Return each level's support by the bags, which adds up to 1."""
    if not len(levels := evidence.drop(1)):
        return pd.Series(1.0, evidence.index)
    odds = _weighed("division", division_terms(levels, facts))
    odds = (5.0 if facts.structured else -5.0) if facts.along_graph else odds
    shares = softmax(_weighed("level", level_terms(levels, facts)))
    return pd.Series([expit(-odds), *expit(odds) * shares], evidence.index)


def chosen_count(support: Mapping[int, float] | pd.Series) -> int:
    """Return 1 if that is more probable than not, and else the best-supported other number."""
    others = {count: share for count, share in support.items() if count != 1}
    return 1 if sum(others.values()) <= 0.5 else max(others, key=others.__getitem__)


def firmness(levels: pd.DataFrame) -> pd.Series:
    """Return how well all of a level's clusters recur and stand apart, from 0 to 1."""
    return levels["weakest"] * _apart(levels)


def listed_levels(table: pd.DataFrame) -> pd.DataFrame:
    """Return the levels worth a look, best first: the probable, the next best, and the firm."""
    ranked = table.sort_values("support", ascending=False, kind="stable", ignore_index=True)
    divided = ranked["n_clusters"] > 1
    firm = divided & (ranked["weakest"] >= 0.9) & (ranked["valley"] >= 2)
    next_best = (ranked.index < 3) & divided & divided[0]
    return ranked[(ranked["support"] >= _LISTED) | firm | next_best].reset_index(drop=True)


def _apart(levels: pd.DataFrame) -> Any:
    """Clusters are apart if rows thin out between them, or the next cut is far less clean."""
    by_valley = expit((levels["valley"] - 1.5) / 0.6)
    return np.maximum(by_valley, expit(np.log(levels["separation"] / 3.7) / 0.3))


def _damped(log_factor: float) -> float:
    return float(np.sign(log_factor) * min(np.log1p(abs(log_factor)), 3))


def _weighed(part: str, terms: Any) -> Any:
    return sum(weight * terms[name] for name, weight in _weights()[part].items())


@cache
def _weights() -> Mapping[str, Mapping[str, float]]:
    return json.loads((files(__package__) / "weights.json").read_text(encoding="utf-8"))
