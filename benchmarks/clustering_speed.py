"""Speed of Bayesian convex clustering: ``python -m benchmarks.clustering_speed [PART ...]``."""

import resource
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import jax
import jax.numpy as jnp
import numpy as np
from arviz_stats.base import array_stats
from numpyro.infer import MCMC, NUTS, init_to_value
from sklearn.metrics import adjusted_rand_score

from benchmarks.clustering_appendix import AppendixSampler
from benchmarks.common import show, timed
from bscc_models import BayesianConvexClustering, Graph, clustering_problem
from bscc_models.models.clustering import convex_clustering
from samplers.clustering import ConvexClusteringGibbs
from samplers.runner import run_chains
from samplers.scales import PRIORS

PAPER_PRIORS = ("laplace", "neg", "horseshoe", "dirichlet_laplace")
KERNEL = ConvexClusteringGibbs()


def simulate(n: int, p: int, informative: int = 5) -> tuple[np.ndarray, np.ndarray]:
    """Five unit Gaussians, each 4 from the origin along its own columns; the rest is noise."""
    rng = np.random.default_rng(0)
    labels, X = np.arange(n) % 5, rng.normal(size=(n, p))
    X[:, :informative] += 4 * (labels[:, None] == np.arange(informative) % 5)
    return X - X.mean(axis=0), labels


def least_cpu(work, repeats: int = 5) -> float:
    """The least CPU time of a few runs, after one that compiles."""
    work()
    times = []
    for _ in range(repeats):
        with timed() as elapsed:
            work()
        times.append(elapsed.cpu)
    return min(times)


def sweep_seconds(problem, sweeps: int = 200) -> float:
    settings = {"num_chains": 1, "num_warmup": 0, "num_samples": sweeps, "thinning": 8}
    return least_cpu(lambda: run_chains(KERNEL, problem, keep=["sigma2"], **settings), 3) / sweeps


def sweeps() -> None:
    X, rows = simulate(120, 90)[0], []
    for name in PAPER_PRIORS:
        columns = "laplace" if name == "laplace" else "neg"
        problem = clustering_problem(
            X, prior=PRIORS[name](), feature_prior=PRIORS[columns](), formulation="paper"
        )
        ours, theirs = sweep_seconds(problem), least_cpu(AppendixSampler(X, name).sweep, 3)
        rows.append({"prior": name, "ms": 1e3 * ours, "NumPy ms": 1e3 * theirs, "×": theirs / ours})
    show(rows, "One sweep, 120 × 90, complete graph (target: 10× NumPy)")

    graph = Graph.knn(X, 8)
    with jax.enable_x64(True):
        laplacian, eigh = jnp.asarray(graph.laplacian().toarray()), jax.jit(jnp.linalg.eigh)
        floor = least_cpu(lambda: [jax.block_until_ready(eigh(laplacian)) for _ in range(50)]) / 50
    ours = sweep_seconds(clustering_problem(X, graph))
    row = {"ms": 1e3 * ours, "eigh ms": 1e3 * floor, "ratio": ours / floor}
    show([row], "One sweep, 120 × 90, 8 neighbours (target: at most 1.5× eigh)")


def nuts() -> None:
    """Smallest bulk ESS over σ², the centres and the column precisions, per CPU second."""

    def smallest_ess(draws) -> float:
        read = [np.asarray(draws[k]) for k in ("sigma2", "centers", "feature_precision")]
        series = np.vstack([a.reshape(a.shape[1], -1).T for a in read])
        return float(array_stats.ess(series[:, None, :]).min())

    X, rows = simulate(60, 10)[0], []
    for name in PAPER_PRIORS:
        problem = clustering_problem(X, Graph.knn(X[:, :5], 8), prior=name, feature_prior=name)
        start = run_chains(KERNEL, problem, num_chains=1, num_warmup=500, num_samples=1)
        with timed() as gibbs:
            chains = run_chains(KERNEL, problem, num_chains=1, num_warmup=0, starts=start.positions)
        with jax.enable_x64(True):
            warm = init_to_value(values={k: a[0, 0] for k, a in start.draws.items()})
            kernel = NUTS(convex_clustering, init_strategy=warm)
            mcmc = MCMC(kernel, num_warmup=300, num_samples=500, progress_bar=False)
            mcmc.warmup(jax.random.key(0), problem)

            @jax.jit
            def sample(state, mcmc=mcmc, problem=problem):
                mcmc.post_warmup_state = state
                mcmc.run(state.rng_key, problem)
                return mcmc.get_samples(group_by_chain=True)

            state = mcmc.post_warmup_state
            compiled = sample.lower(state).compile()
            with timed() as hmc:
                draws = jax.block_until_ready(compiled(state))
        ours, theirs = smallest_ess(chains.draws) / gibbs.cpu, smallest_ess(draws) / hmc.cpu
        rows.append({"prior": name, "Gibbs ESS/s": ours, "NUTS ESS/s": theirs, "×": ours / theirs})
    show(rows, "60 × 10, after warm-up and compiling (target: 10× NUTS)")


def fit_alone(n: int, p: int, method: str) -> dict[str, object]:
    X, labels = simulate(n, p, 5 if p < 1000 else 200)
    with warnings.catch_warnings(action="ignore"), timed() as elapsed:
        model = BayesianConvexClustering(method=method, random_state=0).fit(X)
    return {
        "table": f"{n} × {p}",
        "method": method,
        "wall s": elapsed.wall,
        "CPU s": elapsed.cpu,
        "peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
        "K": model.n_clusters_,
        "ARI": adjusted_rand_score(labels, model.labels_),
        "R-hat σ²": model.diagnostics_.table["r_hat"]["sigma2"] if method == "gibbs" else None,
    }


def large(*jobs: tuple[int, int, str]) -> None:
    """Each fit gets its own process, so that the peak memory is its own."""
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for job in jobs:
            show([pool.submit(fit_alone, *job).result()])


PARTS = {
    "sweeps": sweeps,
    "nuts": nuts,
    "map": lambda: large((1000, 20, "map"), (10_000, 20, "map"), (100_000, 20, "map")),
    "tall": lambda: large((10_000, 20, "gibbs")),
    "wide": lambda: large((100, 20_000, "gibbs")),
}


def main(parts: list[str] | None = None) -> None:
    for part in parts or PARTS:
        PARTS[part]()


if __name__ == "__main__":
    main(sys.argv[1:])
