"""The priors inside a user's model, and variational fits.

Name parts to run only those: ``python -m benchmarks.building_blocks map fused widths rows``.
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from arviz_stats.base import array_stats
from numpyro.infer import MCMC, NUTS
from sklearn.metrics import roc_auc_score

from benchmarks.common import show, timed
from benchmarks.segment_forest import PLACE, RING_SCALES, estimator, ring
from bscc_models import Graph, ModelWarning, NetworkLassoClassifier, priors
from bscc_models.models import tloho
from bscc_models.studies.segmentation import simulate_purchases
from samplers import GibbsWithinNUTS, TLoHoKernel
from samplers.runner import run_chains

SIDE = 30
LATTICE = Graph.lattice(SIDE, SIDE)


def two_patches() -> np.ndarray:
    down, across = np.divmod(np.arange(SIDE**2), SIDE)
    disc = np.hypot(down - 9, across - 10) < 6
    return 2.0 * disc - 2.0 * ((down > 18) & (down < 26) & (across > 14) & (across < 27))


def robust_map(x: jax.Array, y: jax.Array) -> None:
    slope = numpyro.sample("slope", dist.Normal(0, 1))
    noise = numpyro.sample("noise", dist.HalfNormal(1))
    level = priors.regions("level", LATTICE)
    numpyro.sample("y", dist.StudentT(4, level + slope * x, noise), obs=y)


def mixing(draws: dict[str, np.ndarray], seconds: float) -> dict[str, float]:
    """Return the worst R-hat and bulk ESS of any number in the (chain, draw, ...) draws."""
    flat = np.concatenate(
        [v.reshape(*v.shape[:2], -1) for v in draws.values()], axis=2, dtype=float
    )
    axes = {"chain_axis": 0, "draw_axis": 1}
    ess = np.nanmin(array_stats.ess(flat, **axes))
    r_hat = np.nanmax(array_stats.rhat(flat, **axes))
    return {"R-hat": r_hat, "least ESS": ess, "seconds": seconds, "ESS a second": ess / seconds}


def sampled(run: Callable[[int], dict[str, np.ndarray]]) -> dict[str, float]:
    """Time a first run, with its compiling, and measure a second."""
    with timed() as first:
        run(0)
    with timed() as second:
        draws = run(1)
    return {"first run, s": first.wall, **mixing(draws, second.cpu)}


def regions_on_a_map() -> None:
    rng = np.random.default_rng(0)
    x, level = rng.normal(size=SIDE**2), two_patches()
    y = level + 0.5 * x + 0.5 * rng.standard_t(4, SIDE**2)
    plain = tloho.problem(None, LATTICE, level + 0.5 * 2**0.5 * rng.normal(size=SIDE**2))
    lengths: dict[str, Any] = {"num_chains": 4, "num_warmup": 500, "num_samples": 2000}

    def runs(kernel: Any, problem: Any, *keep: str) -> dict[str, float]:
        return sampled(lambda s: run_chains(kernel, problem, seed=s, keep=keep, **lengths).draws)

    ours = runs(GibbsWithinNUTS(robust_map), (x, y), "slope", "noise", "level_count", "level_tau")
    hand = runs(TLoHoKernel(tloho), plain, "sigma2", "n_clusters", "tau")
    rows = [{"kernel": "regions, Student-t", **ours}, {"kernel": "TLoHoKernel, normal", **hand}]
    show(rows, "30 x 30. Targets: R-hat <= 1.05 in about two minutes; a tenth of the ESS a second")


def fused_against_nuts() -> None:
    rng, rows = np.random.default_rng(0), []
    cases = {
        "chain of 200": (Graph.chain(200), np.repeat([1.0, 2.5, 1.5, 3.0], 50)),
        "12 x 12": (Graph.lattice(12, 12), 1.0 + 1.5 * (np.arange(144) % 12 < 5)),
    }
    for name, (graph, log_rate) in cases.items():
        y = rng.poisson(np.exp(log_rate))

        def counts(y: jax.Array, graph: Graph = graph) -> None:
            numpyro.sample("y", dist.Poisson(jnp.exp(priors.fused("log_rate", graph))), obs=y)

        for kernel in (GibbsWithinNUTS(counts), NUTS(counts)):
            mcmc = MCMC(kernel, num_warmup=500, num_samples=1000, num_chains=2, progress_bar=False,
                        chain_method="sequential")  # fmt: skip
            with timed() as elapsed:
                mcmc.run(jax.random.key(0), y)
                draws = jax.device_get(mcmc.get_samples(group_by_chain=True))
            watched = {site: draws[site] for site in ("log_rate", "log_rate_tau")}
            row = {"graph": name, "kernel": type(kernel).__name__, **mixing(watched, elapsed.cpu)}
            rows.append(row | {"divergent": int(mcmc.get_extra_fields()["diverging"].sum())})
    show(rows, "Counts with a fused log rate, compiling included. Target: ahead of NUTS")


def widths() -> None:
    rows = []
    for family in RING_SCALES:
        X, response, _ = ring(family, seed=200, n=2000)
        row, spans = {"family": family}, {}
        for method in ("gibbs", "svi"):
            model = estimator(family, PLACE, method=method, num_chains=1, random_state=0)
            with timed() as elapsed:
                model.fit(X, **response)
            limits = np.hstack([model.intercept_interval()[:, None], model.coef_interval()])
            spans[method], row[f"{method}, cpu s"] = np.diff(limits), elapsed.cpu
        ratio = spans["svi"] / spans["gibbs"]
        row |= {"median ratio": np.median(ratio), "within 30%": np.mean(abs(ratio - 1) <= 0.3)}
        rows.append(row | {"check": model.checks_["value"].iloc[2]})
    show(rows, "Widths of 90% intervals at 2,000 rows, svi over gibbs. Target: within 30%")


def many_rows() -> None:
    train, test = simulate_purchases("D3", 102_000, seed=200).split(100_000 / 102_000)
    with timed() as elapsed:
        model = NetworkLassoClassifier(PLACE, method="svi", random_state=0).fit(train.X, train.y)
    truth = test.coef[:, 0] + test.coef[:, 1] * test.X["x3"]
    row = {"s": elapsed.wall, "steps": model.n_iter_, "segments": model.n_clusters_}
    row["auc"] = roc_auc_score(test.y, model.predict_proba(test.X)[:, 1])
    row |= {"true auc": roc_auc_score(test.y, truth), "verdict": model.verdict_.level}
    show([row], "100,000 rows of D3 by svi. Target: about two minutes")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ModelWarning)
    numpyro.enable_x64()
    parts = {"map": regions_on_a_map, "fused": fused_against_nuts, "widths": widths}
    parts["rows"] = many_rows
    for part in sys.argv[1:] or parts:
        parts[part]()
