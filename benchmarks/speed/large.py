"""Whole fits past the papers' sizes, with default settings and compiling included."""

import warnings
from typing import Any

from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score, rand_score, roc_auc_score

from benchmarks.common import show, timed
from benchmarks.speed.measure import Figure, alone, peak_gigabytes
from benchmarks.speed.workloads import blobs
from bscc_models import BayesianConvexClustering, NetworkLassoClassifier, TLoHoDenoiser
from bscc_models.studies.segment_methods import PLACE
from bscc_models.studies.segmentation import simulate_purchases
from bscc_models.studies.signals import simulate_regions


def clustering_map() -> list[Figure]:
    small, middle, large = rows = [alone(_cluster, 10**k, 20, "map") for k in (3, 4, 5)]
    show(rows, "Clustering without sampling")
    return [
        Figure("map, 100,000 × 20: seconds", large["wall s"], most=300),
        Figure("its GB", large["GB"], most=4),
        Figure("its adjusted Rand, against 1,000 rows", large["ARI"], least=small["ARI"]),
        Figure("its time over 10,000 rows'", large["wall s"] / middle["wall s"], most=15),
        Figure("its memory over 10,000 rows'", large["GB"] / middle["GB"], most=12),
    ]


def clustering_gibbs(n: int, p: int) -> list[Figure]:
    rows = [alone(_cluster, n, p, method) for method in ("gibbs", "map")]
    show(rows, "Clustering by four chains, and without them")
    return [
        Figure(f"Gibbs, {n:,} × {p:,}: seconds", rows[0]["wall s"], most=600),
        Figure("its GB", rows[0]["GB"], most=4),
        Figure("its R-hat of σ²", rows[0]["R-hat σ²"], most=1.05),
    ]


def denoising() -> list[Figure]:
    rows = [alone(_denoise, side) for side in (64, 256)]
    show(rows, "T-LoHo on a dozen regions, and k-means of the pixels given their number")
    return [
        Figure("denoising, 256 × 256: seconds", rows[1]["wall s"], most=300),
        Figure("its GB", rows[1]["GB"], most=4),
        Figure("its Rand", rows[1]["Rand"], least=0.95),
    ]


def network_glm() -> list[Figure]:
    rows = [alone(segment, n, cores=1) for n in (10_000, 100_000)]
    show(rows, "The adaptive network GLM at one penalty, on one core")
    small, large = (row["wall s"] for row in rows)
    return [
        Figure("network GLM, 100,000 rows: seconds", large, most=120),
        Figure("its time over 10,000 rows'", large / small, most=15),
    ]


def segment(n: int) -> dict[str, Any]:
    train, test = simulate_purchases("D3", n + 5000, seed=0).split(n / (n + 5000))
    model = NetworkLassoClassifier(PLACE, alpha=1.0, random_state=0)
    return {
        "rows": n,
        **_fitted(model, train.X, train.y),
        "iterations": model.n_iter_,
        "AUC": roc_auc_score(test.y, model.predict_proba(test.X)[:, 1]),
        "true AUC": roc_auc_score(test.y, test.coef[:, 0] + test.coef[:, 1] * test.X["x3"]),
    }


def _cluster(n: int, p: int, method: str) -> dict[str, Any]:
    X, labels = blobs(n, p)
    model = BayesianConvexClustering(method=method, random_state=0)
    row = {"table": f"{n} × {p}", "method": method, **_fitted(model, X)}
    row["ARI"] = adjusted_rand_score(labels, model.labels_)
    row["k-means, K given"] = adjusted_rand_score(labels, _kmeans(X, 5))
    if method == "gibbs":
        row["R-hat σ²"], row["ESS σ²"] = model.diagnostics_.table.loc["sigma2"].iloc[1:3]
    return row


def _denoise(side: int) -> dict[str, Any]:
    planted = simulate_regions(side, 12, seed=0)
    model = TLoHoDenoiser(planted.graph, random_state=0)
    return {
        "image": f"{side} × {side}",
        **_fitted(model, planted.y),
        "Rand": rand_score(planted.labels, model.labels_),
        "k-means": rand_score(planted.labels, _kmeans(planted.y[:, None], 12)),
        "worst R-hat": model.diagnostics_.table["r_hat"].max(),
        "least ESS": model.diagnostics_.table["ess_bulk"].min(),
    }


def _fitted(model: Any, *data: Any) -> dict[str, float]:
    with warnings.catch_warnings(action="ignore"), timed() as elapsed:
        model.fit(*data)
    costs = {"wall s": elapsed.wall, "CPU s": elapsed.cpu, "GB": peak_gigabytes()}
    return {**costs, "K": model.n_clusters_}


def _kmeans(X: Any, k: int) -> Any:
    return KMeans(k, n_init=3, random_state=0).fit_predict(X)
