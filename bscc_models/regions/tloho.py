"""What T-LoHo's regressor and denoiser share: their arguments and the choice of c."""

import warnings
from abc import abstractmethod
from typing import Any, Self

import numpy as np
from sklearn.base import clone

from bscc_models.errors import ConvergenceWarning, InputError
from bscc_models.estimators.base import draw_seed
from bscc_models.graphs.graph import Graph
from bscc_models.posterior import partitions
from bscc_models.posterior.compare import compare
from bscc_models.posterior.idata import pooled
from bscc_models.posterior.verdict import Check
from bscc_models.regions.checks import capacity_advice, fit_checks, partition_checks
from bscc_models.regions.node_posterior import NodePosterior
from bscc_models.regions.route import Settings
from bscc_models.regions.sampling import Options, check_settings
from bscc_models.validation import check_choice, check_integer

C_GRID = (0.1, 0.3, 0.5, 0.7, 0.9)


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
    fit_statistics_ : dict
        For each predictive check, the size of the misfit and its standard score.
    watched_ : list of str
        The sites that convergence is judged on, beside ``n_clusters`` and ``node_value``.
    """

    graph: Any
    c: float | str
    algorithm: str
    partition_loss: str
    max_clusters: int | None
    watched_: list[str]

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
        check_choice("partition_loss", self.partition_loss, partitions.LOSSES)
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
        self.__dict__.update(
            {k: v for k, v in vars(fits[table.index[0]]).items() if k.endswith("_")}
        )
        self.c_comparison_ = table.rename(index=float).rename_axis("c").reset_index()
        self._judge()
        return self

    def _settings(self, graph: Graph) -> Settings:
        """Check this estimator's arguments, and set ``seed_``."""
        seed = self.seed_ = draw_seed(self.random_state)

        def chains(**defaults: int) -> dict[str, Any]:
            if self.num_samples is not None:  # keep as many draws as by default
                kept = defaults["num_samples"] // defaults.get("thinning", 1)
                defaults["thinning"] = max(
                    check_integer("num_samples", self.num_samples) // kept, 1
                )
            return self._chain_settings(seed, **defaults)

        return check_settings(Options(*(getattr(self, n) for n in Options._fields)), graph, chains)

    def _checks(self) -> list[Check]:
        return [*partition_checks(self), *fit_checks(self)]

    def _judge(self) -> None:
        if self.capacity_reached_:
            advice = capacity_advice(self.max_clusters, pooled(self.idata_, "n_clusters").max())
            warnings.warn(advice, ConvergenceWarning, stacklevel=4)
        self._set_posterior(self.idata_, ["n_clusters", *self.watched_, "node_value"])

    def _upgrade(self, stored: dict[str, Any]) -> None:
        super()._upgrade(stored)
        if "labels_" in stored and "watched_" not in stored:
            self._set(watched=["sigma2", "tau"], fit_statistics={})
