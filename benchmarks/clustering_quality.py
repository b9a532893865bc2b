"""Quality of the default clustering: ``python -m benchmarks.clustering_quality [PART ...]``.

Fits use ``method="map"``, which is the default procedure without its chains. The part ``ablation``
measures what the chains and the model add.
"""

import sys
import warnings
from contextlib import nullcontext
from unittest import mock

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from sklearn import cluster
from sklearn.metrics import adjusted_rand_score, rand_score, silhouette_score
from sklearn.preprocessing import scale

from benchmarks.common import data_path, show, timed
from bscc_models import BayesianConvexClustering
from bscc_models.clustering.fusion import Fusion
from bscc_models.studies.moons import simulate_half_moons

NOISY = ("seeds", "ecoli", "olive", "penguins")
SHAPES = ("shape_jain", "shape_flame", "shape_spiral", "shape_r15")
SUITE = ("libras", "authors", "tcga_breast", "lymphoma", "golub", *NOISY, *SHAPES)
ABLATED = ("thyroid", "fish", "dermatology", "nakayama", "seeds", "shape_flame")
NOISE_COLUMNS = 50


def collection(folder: str) -> list[str]:
    return sorted(path.stem for path in data_path(folder).glob("*.csv"))


def load(name: str) -> tuple[pd.DataFrame, np.ndarray]:
    """A table as it comes; of the first suite, the numeric columns and complete rows."""
    if name in SUITE:
        frame = pd.read_csv(data_path(name) / "data.csv")
        numbers = frame.drop(columns=["label", "year"], errors="ignore").select_dtypes("number")
        return numbers.dropna(), pd.factorize(frame["label"][numbers.dropna().index])[0]
    frame = pd.read_csv(data_path("shapes" if name.startswith("wut") else "tables") / f"{name}.csv")
    return frame, pd.factorize(frame.pop("label"))[0]


def fit(X, k: int | None = None, **settings) -> BayesianConvexClustering:
    settings = {"standardize": True, "method": "map", "random_state": 0, **settings}
    return BayesianConvexClustering(k, **settings).fit(X)


def scored(name: str, X, truth: np.ndarray, **settings) -> dict[str, object]:
    with timed() as elapsed:
        model = fit(X, **settings)
    best = [model.labels_at(k) for k in model.resolutions_["n_clusters"][:3]]
    return {
        "table": name,
        "K": f"{model.n_clusters_} of {truth.max() + 1}",
        "chosen": adjusted_rand_score(truth, model.labels_),
        "best of three": max(adjusted_rand_score(truth, labels) for labels in best),
        "given": adjusted_rand_score(truth, fit(X, truth.max() + 1, **settings).labels_),
        "verdict": model.verdict_.level,
        "CPU s": elapsed.cpu,
    }


def with_mean(rows: list[dict]) -> list[dict]:
    return [*rows, {"table": "mean", **pd.DataFrame(rows).mean(numeric_only=True)}]


def by_silhouette(X: np.ndarray) -> np.ndarray:
    found = (cluster.KMeans(k, n_init=3, random_state=0).fit_predict(X) for k in range(2, 21))
    return max(found, key=lambda labels: silhouette_score(X, labels))


def matched(labels: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Mark the rows that agree, once clusters are paired one to one."""
    table = np.zeros((max(labels.max(), others.max()) + 1,) * 2)
    np.add.at(table, (labels, others), 1)
    return linear_sum_assignment(-table)[1][labels] == others


def tables() -> None:
    rows = [scored(name, *load(name)) for name in collection("tables")]
    show(with_mean(rows), "Real tables (targets: chosen ≥ 0.46, given ≥ 0.51)")


def shapes() -> None:
    rows = []
    for name in collection("shapes"):
        X, truth = load(name)
        peer = adjusted_rand_score(truth, cluster.HDBSCAN().fit_predict(scale(X)))
        rows.append({**scored(name, X, truth), "HDBSCAN": peer})
    show(with_mean(rows), "Shapes (targets: given ≥ 0.82, chosen above HDBSCAN)")


def suite() -> None:
    rows = []
    for name in SUITE:
        X, truth = load(name)
        peer = adjusted_rand_score(truth, by_silhouette(scale(X)))
        rows.append({**scored(name, X, truth), "k-means by silhouette": peer})
    show(with_mean(rows), "The first suite (targets: chosen ≥ 0.72, given ≥ 0.81)")


def noisy() -> None:
    rows, rng = [], np.random.default_rng(2026)
    for name in NOISY:
        X, truth = load(name)
        model = fit(np.hstack([X, rng.normal(size=(len(X), NOISE_COLUMNS))]), truth.max() + 1)
        real, noise = np.split(model.selected_features_, [X.shape[1]])
        index = adjusted_rand_score(truth, model.labels_)
        rows.append(
            {"table": name, "given": index, "rejected": 1 - noise.mean(), "kept": real.mean()}
        )
    show(with_mean(rows), "With 50 noise columns (targets: ≥ 0.76, rejected ≥ 0.95, kept ≥ 0.8)")


def noise(replicates: int = 5) -> None:
    rows, rng = [], np.random.default_rng(2026)
    for law in ("normal", "uniform"):
        for shape in ((30, 5), (100, 40), (200, 2), (40, 300)):
            fits = [fit(getattr(rng, law)(size=shape)) for _ in range(replicates)]
            empty = np.mean([m.n_clusters_ == 1 and not m.selected_features_.any() for m in fits])
            rows.append({"table": f"{law} {shape}", "one cluster, no feature": empty})
    show(with_mean(rows), f"Pure noise, {replicates} tables each (target: ≥ 0.975)")


def gaussian_groups(k: int, gap: float, p: int, rng: np.random.Generator) -> tuple:
    """Unit Gaussians of 60 rows or more, each ``gap`` from its nearest in a random direction."""
    centres = [np.zeros(p)]
    while len(centres) < k:
        step = rng.normal(size=p)
        new = centres[rng.integers(len(centres))] + gap * step / np.linalg.norm(step)
        if np.linalg.norm(centres - new, axis=1).min() > gap - 1e-9:
            centres.append(new)
    truth = np.arange(max(150, 60 * k)) % k
    return np.array(centres)[truth] + rng.normal(size=(len(truth), p)), truth


def calibration() -> None:
    rows, rng = [], np.random.default_rng(2026)
    for gap in (3, 4, 5, 6):
        counts, right, claimed = [], [], []
        for k, p in np.ndindex(5, 3):
            X, truth = gaussian_groups(k + 1, gap, 2 ** (p + 1), rng)
            model = fit(X, standardize=False)
            chances = model.n_clusters_probabilities_.sort_values(ascending=False)
            likely = chances.index[: np.searchsorted(chances.cumsum(), 0.9) + 1]
            counts.append([model.n_clusters_ == k + 1, k + 1 in likely, len(likely)])
            right += list(matched(model.labels_, truth))
            claimed += list(model.membership_probabilities_.max(axis=1))
        bins = np.minimum(np.multiply(claimed, 10).astype(int), 9)
        error = np.abs(np.bincount(bins, np.subtract(claimed, right))).sum() / len(right)
        names = ["K right", "90% set holds K", "its size"]
        figures = dict(zip(names, np.mean(counts, axis=0), strict=True))
        rows.append({"table": f"gap {gap}", **figures, "calibration error": error})
    show(with_mean(rows), "1 to 5 Gaussian groups (targets: holds ≥ 0.85, size ≤ 3, error ≤ 0.05)")


def thirds() -> None:
    """Two fits to disjoint thirds predict the last. Where they disagree, at least one is wrong."""
    rows = []
    for name in collection("tables"):
        X, truth = load(name)
        *parts, last = np.array_split(np.random.default_rng(0).permutation(len(X)), 3)
        row: dict[str, object] = {"table": name}
        for title, k in (("given", truth.max() + 1), ("chosen", None)):
            chances = [fit(X.iloc[part], k).predict_proba(X.iloc[last]) for part in parts]
            admitted = sum(1 - each.max(axis=1).mean() for each in chances)
            row[title] = 1 - matched(*(each.argmax(axis=1) for each in chances)).mean() - admitted
        rows.append(row)
    show(with_mean(rows), "Disagreement less the admitted errors (target: ≤ 0.05 on each table)")


def moons(replicates: int = 20) -> None:
    rows = []
    for n, p in ((10, 20), (20, 20), (20, 40), (50, 40), (100, 40)):
        tables = [simulate_half_moons(n, p, seed=seed) for seed in range(replicates)]
        indices = [rand_score(t.labels, fit(t.X, 2, standardize=False).labels_) for t in tables]
        error = np.std(indices) / np.sqrt(replicates)
        rows.append({"table": f"{n} × {p}", "Rand": np.mean(indices), "standard error": error})
    show(rows, "The paper's half-moons, K given")


def ablation() -> None:
    """The bags' chains do not depend on the whole table's, which are cut short."""

    def unweighted(bags, *_):
        return [Fusion(np.ones(bag.graph.n_edges), bag.unrounded) for bag in bags]

    no_model = mock.patch("bscc_models.clustering.partition.fuse_bags", unweighted)
    chains = {"method": "gibbs", "num_chains": 1, "num_warmup": 0, "num_samples": 10}
    variants = {
        "Gibbs": (nullcontext(), chains),
        "map": (nullcontext(), {}),
        "no model": (no_model, {}),
        "cut only": (nullcontext(), {"read_out": "cut"}),
        "cut only, no model": (no_model, {"read_out": "cut"}),
        "clouds only": (nullcontext(), {"read_out": "mixture"}),
    }
    rows = []
    for title, (change, settings) in variants.items():
        scores = []
        for X, truth in map(load, ABLATED):
            with change:
                model = fit(X, **settings)
                found = model.labels_, model.labels_at(truth.max() + 1)
            scores.append([adjusted_rand_score(truth, labels) for labels in found])
        chosen, level = np.mean(scores, axis=0)
        rows.append({"variant": title, "chosen": chosen, "at the true K": level})
    show(rows, f"Ablation on {', '.join(ABLATED)}")


_PARTS = (tables, shapes, suite, noisy, noise, calibration, thirds, moons, ablation)
PARTS = {part.__name__: part for part in _PARTS}


def main(parts: list[str] | None = None) -> None:
    with warnings.catch_warnings(action="ignore"):
        for part in parts or PARTS:
            PARTS[part]()


if __name__ == "__main__":
    main(sys.argv[1:])
