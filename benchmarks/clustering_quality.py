"""Quality of the default clustering: ``python -m benchmarks.clustering_quality [PART ...]``."""

import sys
import warnings

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from scipy.optimize import linear_sum_assignment
from sklearn import cluster, datasets
from sklearn.metrics import adjusted_rand_score, silhouette_score
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import scale

from benchmarks.common import data_path, show, timed
from bscc_models import BayesianConvexClustering

NOISY = ("seeds", "ecoli", "olive", "penguins")
SHAPES = ("shape_jain", "shape_flame", "shape_spiral", "shape_r15")
SUITE = ("libras", "authors", "tcga_breast", "lymphoma", "golub", *NOISY, *SHAPES)
NOISE_COLUMNS = 50


def load(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Numeric columns, complete rows, standardised."""
    if name == "wine":
        return scale(datasets.load_wine().data), datasets.load_wine().target
    frame = pd.read_csv(data_path(name) / "data.csv")
    numbers = (
        frame.drop(columns=["label", "year"], errors="ignore").select_dtypes("number").dropna()
    )
    return scale(numbers), pd.factorize(frame["label"][numbers.index])[0]


def fit(X: np.ndarray, k: int | None = None, **settings) -> BayesianConvexClustering:
    return BayesianConvexClustering(k, random_state=0, **settings).fit(X)


def kmeans(X: np.ndarray, k: int) -> np.ndarray:
    return cluster.KMeans(k, n_init=10, random_state=0).fit_predict(X)


def compared(X: np.ndarray, truth: np.ndarray, model: BayesianConvexClustering) -> dict[str, float]:
    k, shape = truth.max() + 1, "full" if X.shape[1] < 100 else "diag"
    spectral = cluster.SpectralClustering(k, affinity="nearest_neighbors", random_state=0)
    found = {
        "default": model.labels_,
        "map, cut only": fit(X, k, method="map", read_out="cut").labels_,
        "k-means": kmeans(X, k),
        "Ward": cluster.AgglomerativeClustering(k).fit_predict(X),
        "spectral": spectral.fit_predict(X),
        "mixture": GaussianMixture(k, covariance_type=shape, random_state=0).fit_predict(X),
    }
    return {name: adjusted_rand_score(truth, labels) for name, labels in found.items()}


def with_mean(rows: list[dict]) -> list[dict]:
    return [*rows, {"table": "mean", **pd.DataFrame(rows).mean(numeric_only=True)}]


def mixing(name: str, model: BayesianConvexClustering) -> dict[str, object]:
    posterior = model.idata_.posterior
    scales = np.concatenate([posterior["edge_precision"], posterior["feature_precision"]], axis=2)
    sigma2 = model.diagnostics_.table.loc["sigma2"]
    share = np.mean(array_stats.rhat(np.moveaxis(scales, 2, 0)) <= 1.05)
    return {
        "table": name,
        "R-hat σ²": sigma2.r_hat,
        "ESS σ²": sigma2.ess_bulk,
        "scales ≤ 1.05": share,
    }


def given() -> None:
    rows = []
    for name in SUITE:
        X, truth = load(name)
        with timed() as elapsed:
            model = fit(X, truth.max() + 1)
        facts = {"read-out": model.read_out_, "mixed": model.diagnostics_.converged}
        rows.append({"table": name, **compared(X, truth, model), **facts, "CPU s": elapsed.cpu})
    show(with_mean(rows), "Adjusted Rand, K given (target: mean ≥ 0.75)")


def free() -> None:
    rows = []
    for name in SUITE:
        X, truth = load(name)
        model = fit(X)
        best = max((kmeans(X, k) for k in range(2, 21)), key=lambda a: silhouette_score(X, a))
        found = {
            "default": model.labels_,
            "k-means by silhouette": best,
            "HDBSCAN": cluster.HDBSCAN().fit_predict(X),
        }
        scores = {method: adjusted_rand_score(truth, labels) for method, labels in found.items()}
        rows.append({"table": name, "K": f"{model.n_clusters_} of {truth.max() + 1}", **scores})
    show(with_mean(rows), "Adjusted Rand, K not given (target: mean ≥ 0.65)")


def noisy() -> None:
    rows, rng = [], np.random.default_rng(2026)
    for name in NOISY:
        X, truth = load(name)
        wide = scale(np.hstack([X, rng.normal(size=(len(X), NOISE_COLUMNS))]))
        model = fit(wide, truth.max() + 1)
        real, noise = np.split(model.selected_features_, [X.shape[1]])
        selection = {"rejected": 1 - noise.mean(), "kept": real.mean()}
        rows.append({"table": name, **compared(wide, truth, model), **selection})
    show(with_mean(rows), "With 50 noise columns (targets: ≥ 0.75, rejected ≥ 0.95, kept ≥ 0.8)")


def noise() -> None:
    """The decision for one cluster comes before sampling, so ``map`` gives the default's answer."""
    rows, rng = [], np.random.default_rng(2026)
    for law in ("normal", "uniform"):
        for shape in ((30, 5), (100, 40), (200, 2), (40, 300)):
            fits = [fit(getattr(rng, law)(size=shape), method="map") for _ in range(25)]
            empty = np.mean([m.n_clusters_ == 1 and not m.selected_features_.any() for m in fits])
            rows.append({"table": f"{law} {shape}", "one cluster, no feature": empty})
    show(with_mean(rows), "Pure noise, 25 tables each (target: ≥ 0.9)")


def calibration() -> None:
    """Unit Gaussians on a regular polygon; expected calibration error over ten bins."""
    rows, rng = [], np.random.default_rng(2026)
    for k, gap in ((2, 2.0), (2, 3.0), (3, 2.5), (4, 3.0)):
        angles, right, claimed = 2 * np.pi * np.arange(k) / k, [], []
        centres = gap / 2 / np.sin(np.pi / k) * np.column_stack([np.cos(angles), np.sin(angles)])
        for _ in range(4):
            truth = np.arange(180) % k
            model = fit(np.pad(centres[truth], ((0, 0), (0, 2))) + rng.normal(size=(180, 4)), k)
            match = linear_sum_assignment(-pd.crosstab(model.labels_, truth).to_numpy())[1]
            right += list(match[model.labels_] == truth)
            claimed += list(model.membership_probabilities_.max(axis=1))
        bins = np.minimum(np.multiply(claimed, 10).astype(int), 9)
        error = np.abs(np.bincount(bins, np.subtract(claimed, right))).sum() / len(right)
        figures = {"accuracy": np.mean(right), "claimed": np.mean(claimed), "error": error}
        rows.append({"table": f"K = {k}, gap {gap}", **figures})
    show(with_mean(rows), "Overlapping clusters, four 180 × 4 tables each (target: error ≤ 0.1)")


def convergence() -> None:
    rows = [mixing(name, fit(load(name)[0])) for name in ("wine", "seeds", "penguins")]
    show(rows, "Default fits (targets: R-hat ≤ 1.01, ESS ≥ 400, share of scales ≥ 0.99)")


PARTS = {part.__name__: part for part in (given, free, noisy, noise, calibration, convergence)}


def main(parts: list[str] | None = None) -> None:
    with warnings.catch_warnings(action="ignore"):
        for part in parts or PARTS:
            PARTS[part]()


if __name__ == "__main__":
    main(sys.argv[1:])
