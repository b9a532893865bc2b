"""A small fit for every estimator and method, and what each can be asked afterwards."""

import warnings

import numpy as np
import pandas as pd

import bscc_models as bm
from samplers.scales import NEG

BRIEF = {"num_chains": 2, "num_warmup": 30, "num_samples": 16, "thinning": 1, "random_state": 0}
PLACED = {"graph_features": ["east", "north"], "random_state": 0}
NODES = [f"n{k}" for k in range(12)]
COLUMNS = ["east", "north", "price", "shop"]


def make_table():
    """Thirty rows in two groups, with a response of each family."""
    rng = np.random.default_rng(0)
    side = np.repeat([-1.0, 1.0], 15)
    values = rng.normal(size=(30, 15)) + np.outer(side, [6, 6] + 13 * [0])
    table = pd.DataFrame(values, [f"r{k}" for k in range(30)], [*COLUMNS[:3], *NODES])
    slope = side * table["price"]
    return table.assign(
        shop=rng.choice(["mall", "web"], 30),
        spend=3 * slope + 0.3 * rng.normal(size=30),
        visits=rng.poisson(np.exp(1 + slope / 2)),
        bought=np.where(rng.logistic(size=30) < 2 * slope - table["price"], "yes", "no"),
        assay=4 * table[NODES[6:]].sum(axis=1) + rng.normal(size=30),
        level=2 * side + 0.3 * rng.normal(size=30),
        cases=rng.binomial(20, 0.4 + 0.25 * side),
    ).round(4)


def recipes(table):
    """Return each fit's unfitted estimator and the arguments of its ``fit``."""
    rows, spectra, quotes = table[COLUMNS[:3]], table[NODES], table[COLUMNS]
    gappy = rows.mask(np.eye(30, 3, dtype=bool))
    image = bm.Graph.from_edges(bm.Graph.lattice(3, 4).edges, ids=NODES)
    line, trials = bm.Graph.chain(30), np.full(30, 20.0)
    grid, price = bm.Graph.lattice(5, 6), table[["price"]]
    forest, weights = {"method": "forest", **PLACED, **BRIEF}, np.tile([1.0, 2.0, 0.0], 10)
    sampled = {"method": "gibbs", "alpha": 1.0, **PLACED, **BRIEF}
    clustering, denoiser = bm.BayesianConvexClustering, bm.TLoHoDenoiser
    regressor, classifier = bm.NetworkLassoRegressor, bm.NetworkLassoClassifier
    return {
        "clustering-gibbs": (clustering(method="gibbs", **BRIEF), gappy),
        "clustering-paper": (clustering(2, prior=NEG(), formulation="paper", **BRIEF), rows),
        "clustering-map": (clustering(method="map", standardize=True), rows),
        "clustering-map-graph": (clustering(2, method="map", prior="laplace", graph=line), rows),
        "clustering-convex": (bm.ConvexClustering(n_clusters=2, feature_penalty=0.1), rows),
        "clustering-stability": (bm.ConvexClustering(n_gammas=6, random_state=0), rows),
        "regions-regressor": (bm.TLoHoRegressor(image, **BRIEF), spectra, table["assay"]),
        "regions-gaussian": (denoiser(c="loo", **BRIEF), table["level"]),
        "regions-paper": (denoiser(algorithm="paper", **BRIEF), table["level"].to_numpy()),
        "regions-poisson": (denoiser(line, family="poisson", **BRIEF), table["cases"], trials),
        "regions-binomial": (denoiser(line, family="binomial", **BRIEF), table["cases"], trials),
        "regions-series": (denoiser(period=5, **BRIEF), table["level"].mask(trials.cumsum() == 80)),
        "regions-map": (denoiser(grid, **BRIEF), table["level"], None, price),
        "regions-map-counts": (
            denoiser(grid, family="poisson", **BRIEF),
            table["cases"],
            trials,
            price,
        ),
        "regions-signals": (denoiser(grid, **BRIEF), rows),
        "regions-field": (bm.SoftThresholdedGPRegressor(**BRIEF), spectra, table["assay"]),
        "regions-fused": (bm.GraphFusedLasso(image, "cv", random_state=0), spectra, table["assay"]),
        "regions-fused-signal": (bm.GraphFusedLasso(), None, table["level"]),
        "segments-iwls": (regressor(alpha=[0.3, 3.0], cv=3, **PLACED), quotes, table["spend"]),
        "segments-admm": (
            regressor(family="poisson", method="admm", alpha=1.0, graph=line, **PLACED),
            quotes,
            table["visits"],
        ),
        "segments-gibbs": (regressor(**sampled), quotes, table["spend"]),
        "segments-classifier": (classifier(alpha=[1.0], cv=3, **PLACED), quotes, table["bought"]),
        "segments-classifier-gibbs": (classifier(**sampled), quotes, table["bought"]),
        "segments-svi": (regressor(**sampled | {"method": "svi"}), quotes, table["spend"]),
        "segments-forest": (regressor(shared=["shop"], **forest), quotes, table["spend"]),
        "segments-forest-counts": (
            regressor(family="poisson", **forest),
            quotes,
            table["visits"],
            weights,
            trials,
        ),
        "segments-classifier-forest": (classifier(**forest), quotes, table["bought"]),
    }


def fit(model, *data):
    with warnings.catch_warnings(action="ignore"):
        return model.fit(*data)


def attributes(model):
    """Return the public fitted attributes that are plain values, and the draws."""
    found = {}
    for name in (name for name in vars(model) if name.endswith("_") and name[0] != "_"):
        value = getattr(model, name)
        if isinstance(value, np.ndarray | np.generic | int | float | str):
            found[name] = _plain(value)
        elif isinstance(value, pd.DataFrame):
            found |= {f"{name}/{key}": _plain(column) for key, column in value.items()}
        elif isinstance(value, bm.Graph):
            found[f"{name}/edges"] = value.edges
    if getattr(model, "idata_", None) is not None:
        found |= {f"idata_/{key}": _plain(v) for key, v in model.idata_["posterior"].items()}
    return found


def answers(model, X):
    """Return what each method that draws nothing at random says of the fitted rows."""
    calls = {"predict": [X], "predict_proba": [X], "predict_segment": [X], "predict_coef": [X]}
    if getattr(model, "idata_", None) is not None:
        calls |= {"mean_interval": [X], "exceedance_probability": [0.3], "co_clustering": []}
        calls |= {name: [] for name in ("coef_interval", "signal_interval", "intercept_interval")}
    return {
        f"{name}()": _plain(getattr(model, name)(*arguments))
        for name, arguments in calls.items()
        if hasattr(model, name)
    }


def _plain(value):
    array = np.asarray(value)
    return array.astype(str) if array.dtype == object else array
