"""What T-LoHo's regressor and denoiser share: the prior, the run and the partition."""

import warnings
from abc import abstractmethod
from typing import Any, Self

import numpy as np
from sklearn.base import clone

from bscc_models._arrays import thinned
from bscc_models._wording import counted
from bscc_models.errors import ConvergenceWarning, InputError, InputWarning
from bscc_models.estimators.base import draw_seed
from bscc_models.graphs.convert import as_graph
from bscc_models.graphs.graph import Graph
from bscc_models.models.tloho import tloho
from bscc_models.posterior import partitions
from bscc_models.posterior.compare import compare
from bscc_models.posterior.idata import pooled, to_datatree
from bscc_models.posterior.verdict import Check
from bscc_models.regions.checks import capacity_advice, partition_checks
from bscc_models.regions.node_posterior import NodePosterior
from bscc_models.validation import check_choice, check_integer, check_memory, check_number
from samplers.runner import Chains, run_chains
from samplers.scales import PRIORS, ScalePrior, scale_prior
from samplers.tloho import Prior, Problem, Regression, TLoHoKernel, topology
from samplers.tloho.kernel import MOST_CLUSTERS
from samplers.tloho.state import Likelihood

C_GRID = (0.1, 0.3, 0.5, 0.7, 0.9)
_KEPT_DRAWS = 500  # a chain, by default
_WATCHED_NODES = 200
_NOISE_FLOOR = 1e-8  # σ²'s prior rate for data of unit variance; it keeps exact data proper
_WEIGHT_RANGE = 100.0


def suggest_tau0(n_nonzero: int, n_clusters: int) -> float:
    """Return the paper's τ₀ = p₀ / (K₀ - p₀), from guesses of the nonzero and of all clusters.

    Examples
    --------
    >>> suggest_tau0(n_nonzero=2, n_clusters=3)
    2.0
    """
    check_integer("n_clusters", n_clusters, low=2)
    return check_integer("n_nonzero", n_nonzero, high=n_clusters - 1) / (n_clusters - n_nonzero)


class TLoHo(NodePosterior):
    """The base of the T-LoHo estimators.

    Attributes
    ----------
    labels_ : ndarray of shape (p,)
        The point partition. Its ``n_clusters_`` clusters are connected.
    label_probabilities_ : ndarray of shape (p,)
        How often each node is sampled with the bulk of its cluster.
    boundary_probabilities_ : ndarray of shape (n_edges,)
        The probability that each of ``graph_.edges`` joins two clusters.
    c_ : float
        The c that was used; ``c_comparison_`` has the table it was chosen from, or None.
    capacity_reached_ : bool
        Whether ``max_clusters`` held the chains back.
    """

    graph: Any
    tau0: float
    c: float | str
    prior: str | ScalePrior
    algorithm: str
    forest: str
    edge_weights: bool
    partition_loss: str
    max_clusters: int | None

    @abstractmethod
    def _fit_once(self, *data: Any) -> None:
        """Fit with a c that is a number."""

    def point_partition(self, loss: str = "vi", refine: bool = True) -> np.ndarray:
        """Return the partition that best sums up the draws under ``"binder"`` or ``"vi"`` loss.

        Without ``refine`` it is one of the draws: with Binder's loss, Dahl's estimate.
        """
        draws = pooled(self._draws(), "labels")
        return partitions.point_partition(draws, loss, self.graph_ if refine else None)

    def _fit(self, *data: Any) -> Self:
        if not isinstance(self.c, str):
            self._fit_once(*data)
            self.c_, self.c_comparison_ = float(self.c), None
            return self
        if self.c not in ("loo", "waic"):
            raise InputError(
                f"c must be a number from 0 to below 1, 'loo' or 'waic', not {self.c!r}."
            )
        seed, fits = draw_seed(self.random_state), {}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the chosen fit warns below
            for c in C_GRID:
                fits[f"{c}"] = clone(self).set_params(c=c, random_state=seed)._fit(*data)
        table = compare(fits, self.c)
        self._forget_fit()
        for name, value in vars(fits[table.index[0]]).items():
            if name.endswith("_"):
                setattr(self, name, value)
        self.c_comparison_ = table.rename(index=float).rename_axis("c").reset_index()
        self._judge()
        return self

    def _sample(self, data: Likelihood) -> Chains:
        """Check the arguments and run the chains, on data of about unit variance."""
        graph = self.graph_
        check_choice("partition_loss", self.partition_loss, partitions.LOSSES)
        if not isinstance(self.prior, ScalePrior):
            check_choice("prior", self.prior, PRIORS)
        tau0 = check_number("tau0", self.tau0, low=0, strict=True)
        if (c := check_number("c", self.c, low=0, high=1)) == 1:
            raise InputError("c must be below 1, which would allow no boundary at all.")
        layout = topology(graph.n_nodes, graph.edges, self._forest_weights())
        kernel = self._kernel(int(layout.n_components), isinstance(data, Regression))
        settings = self._chain_settings(**self._run_length(data))
        n_draws = settings["num_chains"] * (settings["num_samples"] // settings["thinning"])
        check_memory(
            n_draws * (6 * graph.n_nodes + 32 * kernel.capacity)
            + 6 * settings["num_chains"] * data.features.nbytes,
            f"Keeping {counted(n_draws, 'draw')} of {counted(graph.n_nodes, 'node')}",
            "Raise thinning, or lower num_samples.",
        )
        prior = Prior(tau0, c, scale_prior(self.prior), noise_rate=_NOISE_FLOOR)
        chains = run_chains(kernel, Problem(layout, data, prior), **settings)
        used = chains.draws["n_clusters"].max()
        chains.draws.pop("local_auxiliary", None)
        for name in ("cluster_value", "local_precision"):
            chains.draws[name] = chains.draws[name][..., :used].copy()
        return chains

    def _keep(self, chains: Chains, nodes: Any, y: np.ndarray, axis: str) -> None:
        """Keep the draws, now on the user's scale, and sum up the partition."""
        per_cluster = {name: ["cluster"] for name in ("cluster_value", "local_precision")}
        dims = {"labels": ["node"], "node_value": ["watched_node"], "y": [axis], **per_cluster}
        watched = thinned(np.arange(len(nodes)), _WATCHED_NODES)
        labels = chains.draws["labels"]
        values = np.take_along_axis(chains.draws["cluster_value"], labels[..., watched], axis=2)
        self.idata_ = to_datatree(
            {**chains.draws, "node_value": values},
            sample_stats=chains.stats,
            observed_data={"y": y},
            dims=dims,
            coords={axis: self.row_ids_, "node": nodes, "watched_node": nodes[watched]},
        )
        draws = pooled(self.idata_, "labels")
        self.labels_ = self.point_partition(self.partition_loss)
        self.n_clusters_ = int(self.labels_.max()) + 1
        self.label_probabilities_ = partitions.label_probabilities(self.labels_, draws)
        self.boundary_probabilities_ = partitions.boundary_probabilities(draws, self.graph_.edges)
        self.capacity_reached_ = bool(chains.stats["capacity_reached"].any())

    def _checks(self) -> list[Check]:
        return partition_checks(self)

    def _judge(self) -> None:
        if self.capacity_reached_:
            warnings.warn(capacity_advice(self.max_clusters), ConvergenceWarning, stacklevel=4)
        self._set_posterior(self.idata_, ["n_clusters", "sigma2", "tau", "node_value"])

    def _cluster_draws(self, nodes: slice | np.ndarray) -> np.ndarray:
        labels = pooled(self.idata_, "labels")[:, nodes]
        return np.take_along_axis(pooled(self.idata_, "cluster_value"), labels, axis=1)

    def _kernel(self, n_components: int, is_regression: bool) -> TLoHoKernel:
        algorithm = check_choice("algorithm", self.algorithm, ("informed", "paper"))
        forest = check_choice("forest", self.forest, ("auto", "uniform", "minimum"))
        if forest == "auto":
            forest = "minimum" if algorithm == "paper" else "uniform"
        if (algorithm, forest) == ("informed", "minimum"):
            raise InputError("forest='minimum' goes with algorithm='paper' only.")
        most = MOST_CLUSTERS
        if self.max_clusters is not None:
            most = check_integer("max_clusters", self.max_clusters, high=MOST_CLUSTERS)
        if most < n_components:
            raise InputError(
                f"The graph has {n_components:,} components, each at least one cluster, but at "
                f"most {most:,} clusters are allowed. Raise max_clusters, or add edges."
            )
        # Empty slots cost a regression time, and a denoiser next to nothing.
        room = (32 if is_regression else 256) + n_components // 8 * 8
        return TLoHoKernel(tloho, algorithm, forest, min(room, most, self.graph_.n_nodes), most)

    def _run_length(self, data: Likelihood) -> dict[str, int]:
        """Return default lengths: large problems get fewer sweeps, since each does more."""
        n_nodes, width = data.features.shape
        if self.algorithm == "paper":
            sweeps, warmup = 40_000, 10_000
        else:
            work = n_nodes * (1 + width / 50)
            sweeps = int(np.clip(round(1.2e7 / work / _KEPT_DRAWS), 1, 20)) * _KEPT_DRAWS
            warmup = max(sweeps // 4, 300)
        given = (
            sweeps if self.num_samples is None else check_integer("num_samples", self.num_samples)
        )
        return {
            "num_warmup": warmup,
            "num_samples": sweeps,
            "thinning": max(given // _KEPT_DRAWS, 1),
        }

    def _forest_weights(self) -> np.ndarray | None:
        weights = self.graph_.weights
        if not check_choice("edge_weights", self.edge_weights, (True, False)) or not len(weights):
            return None
        middle = np.median(weights)
        clipped = np.clip(weights, middle / _WEIGHT_RANGE, middle * _WEIGHT_RANGE)
        if changed := int((clipped != weights).sum()):
            warnings.warn(
                f"{counted(changed, 'edge weight')} lay more than {_WEIGHT_RANGE:.0f} times above "
                "or below the median and moved to that bound, since random walks stall on such "
                "graphs. Set edge_weights=False to ignore the weights.",
                InputWarning,
                stacklevel=6,
            )
        return clipped


def graph_or_chain(graph: Any, n_nodes: int, ids: Any) -> Graph:
    """Match the user's graph to the data; None is a chain in the data's order."""
    return Graph.chain(n_nodes) if graph is None else as_graph(graph, n_nodes, ids)
