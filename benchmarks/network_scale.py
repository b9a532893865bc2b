"""Speed of the network GLM: a tuned fit, 100,000 rows, and its Gibbs kernel against NUTS.

Name parts to run only those: ``python -m benchmarks.network_scale tuned rows sampler``.
"""

import sys

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_value
from sklearn.metrics import roc_auc_score

from benchmarks.common import show, timed
from bscc_models import Graph, NetworkLassoClassifier
from bscc_models.models.network import network_glm
from bscc_models.studies.segment_methods import PLACE
from bscc_models.studies.segmentation import simulate_purchases
from samplers.network import NetworkGibbs, network_problem
from samplers.runner import run_chains


def fit(n: int, **settings: object) -> dict[str, object]:
    train, test = simulate_purchases("D3", n + 5000, seed=0).split(n / (n + 5000))
    with timed() as elapsed:
        model = NetworkLassoClassifier(PLACE, random_state=0, **settings).fit(train.X, train.y)
    return {
        "rows": n,
        "cpu s": elapsed.cpu,
        "iterations": model.n_iter_,
        "segments": model.n_clusters_,
        "gap": model.duality_gap_ / model.objective_,
        "AUC": roc_auc_score(test.y, model.predict_proba(test.X)[:, 1]),
        "true AUC": roc_auc_score(test.y, test.coef[:, 0] + test.coef[:, 1] * test.X["x3"]),
    }


def tuned() -> None:
    show([fit(2700)], "A whole cross-validated adaptive fit. Target: about 30 s")


def rows() -> None:
    small, large = (fit(n, alpha=1.0) for n in (10_000, 100_000))
    large["x time"] = large["cpu s"] / small["cpu s"]
    show([small, large], "One penalty, adaptive. Targets: about 120 s, and at most 15x the time")


def sampler(n: int = 200) -> None:
    """One chain each on the same model and data, without compiling or warm-up in the time."""
    data = simulate_purchases("D3", n, seed=0)
    design = np.column_stack([np.ones(n), data.X["x3"]])
    edges = Graph.knn(data.X[PLACE], 10).edges
    problem = network_problem(design, data.y, edges, ridge=0.0025, scale=2.0)
    kernel, lengths = NetworkGibbs(network_glm), {"Gibbs": 6000, "NUTS": 2000}
    warm = run_chains(
        kernel, problem, num_chains=1, num_warmup=300, num_samples=100, keep=["coef", "tau"]
    )
    with timed() as gibbs_time:
        gibbs = run_chains(
            kernel,
            problem,
            seed=1,
            num_chains=1,
            num_warmup=0,
            num_samples=lengths["Gibbs"],
            keep=["coef", "tau"],
            starts=warm.positions,
        ).draws
    with jax.enable_x64(True):
        start = init_to_value(values=kernel.sites(warm.positions[0], problem))
        nuts = MCMC(
            NUTS(network_glm, init_strategy=start),
            num_warmup=500,
            num_samples=lengths["NUTS"],
            progress_bar=False,
        )
        nuts.warmup(jax.random.key(0), problem)

        def advance(state: object) -> object:
            nuts.post_warmup_state = state
            nuts.run(jax.random.key(1), problem)
            return nuts.get_samples(group_by_chain=True)

        state = nuts.post_warmup_state
        compiled = jax.jit(advance).lower(state).compile()
        with timed() as nuts_time:
            theirs = jax.device_get(compiled(state))
    table = []
    for name, draws, elapsed in (("Gibbs", gibbs, gibbs_time), ("NUTS", theirs, nuts_time)):
        ess = {site: effective_sample_size(draws[site]).min() for site in ("coef", "tau")}
        table.append(
            {
                "sampler": name,
                "ms a draw": 1e3 * elapsed.cpu / lengths[name],
                "least ESS, coef": ess["coef"],
                "ESS, tau": ess["tau"],
                "least ESS a cpu s": min(ess.values()) / elapsed.cpu,
                "mean tau": draws["tau"].mean(),
            }
        )
    table[0]["x NUTS"] = table[0]["least ESS a cpu s"] / table[1]["least ESS a cpu s"]
    show(table, f"D3 with {n} rows. Target: 10x the least ESS a second of NUTS")


def main(parts: tuple[str, ...] = ("tuned", "rows", "sampler")) -> None:
    for part in parts:
        {"tuned": tuned, "rows": rows, "sampler": sampler}[part]()


if __name__ == "__main__":
    main(tuple(sys.argv[1:]) or ("tuned", "rows", "sampler"))
