"""Denoising of one measurement or count at each node of a graph."""

from typing import Any, Self

import numpy as np
import xarray as xr
from scipy import stats
from scipy.special import expit, logit

from bscc_models.posterior.idata import per_draw, pooled
from bscc_models.regions.observed import Signal, read_signal
from bscc_models.regions.summaries import name_draws, summarize_regions
from bscc_models.regions.tloho import TLoHo
from bscc_models.validation import check_choice, check_number, constant_columns
from samplers.scales import ScalePrior
from samplers.tloho import BinomialCounts, GaussianMeans, PoissonCounts


class TLoHoDenoiser(TLoHo):
    """Find the regions of a graph on which a noisy signal is level, many at a baseline.

    Parameters
    ----------
    graph : Graph, path, sparse matrix, NetworkX or libpysal graph, optional
        One node a value; by default a chain, or a lattice if ``y`` is an image.
    tau0, c
        As in `TLoHoRegressor`.
    family : {"gaussian", "poisson", "binomial"}
        Measurements with variance σ² / exposure; counts with mean exposure × rate; or successes
        in ``exposure`` trials. Counts are clustered on the log or logit scale.
    prior : str or ScalePrior
        As in `TLoHoRegressor`, like the keyword-only parameters.
    baseline : float, "auto" or "overall"
        The level that regions are shrunk towards, on the scale of ``signal_``. "overall" is the
        data's mean or pooled rate; "auto" is that for counts, and 0 for measurements.

    Attributes
    ----------
    signal_ : ndarray of shape (p,)
        The posterior median of each node's mean, rate per unit of exposure, or probability,
        also where ``y`` is missing.
    baseline_ : float
    labels_, n_clusters_, label_probabilities_, boundary_probabilities_
        The point partition, and how sure it is.
    positive_probability_, negative_probability_ : ndarray of shape (p,)
        That the signal is above, or below, the baseline.
    y_fit_, exposure_ : ndarray of shape (p,)
        The data, with NaN and 0 at missing nodes.
    idata_ : DataTree
        With ``n_clusters``, ``tau``, ``labels``, ``cluster_value`` (the difference from the
        baseline, on the link's scale) and, for measurements, ``sigma2``.
    """

    family: str
    baseline: float | str

    def __init__(
        self,
        graph: Any = None,
        tau0: float = 1.0,
        c: float | str = 0.5,
        family: str = "gaussian",
        prior: str | ScalePrior = "horseshoe",
        baseline: float | str = "auto",
        *,
        algorithm: str = "informed",
        forest: str = "auto",
        edge_weights: bool = True,
        partition_loss: str = "vi",
        max_clusters: int | None = None,
        num_chains: int = 4,
        num_warmup: int | None = None,
        num_samples: int | None = None,
        thinning: int | None = None,
        random_state: Any = None,
        progress_bar: bool = False,
    ) -> None:
        self._keep_arguments(locals())

    def fit(self, y: Any, exposure: Any = None) -> Self:
        """Sample the posterior.

        Parameters
        ----------
        y : array of shape (p,), or an image
            NaN marks a missing node. A series is matched to the graph and to ``exposure`` by its
            index, and a chain follows the index's dates. Results are in the order of ``y``.
        exposure : array shaped like ``y``, or a number, optional
            Populations or expected counts, numbers of trials, or precision weights; 1 by default.
        """
        return self._fit(y, exposure)._conclude()

    def signal_interval(self, prob: float = 0.9) -> np.ndarray:
        """Return the signal's equal-tailed credible intervals, of shape (p, 2)."""
        return self._node_interval(prob)

    def signal_draws(self) -> xr.DataArray:
        """Return every draw of the signal, of shape (chain, draw, node)."""
        self._check_room_for(len(self.row_ids_), "The draws of every node")
        return per_draw(self.idata_, self._node_draws(slice(None)), "signal", "node", self.row_ids_)

    def exceedance_probability(self, threshold: float) -> np.ndarray:
        """Return the probability that the signal exceeds ``threshold`` at each node, (p,)."""
        level = check_number("threshold", threshold)
        return self._over_nodes(lambda draws: (draws > level).mean(axis=0))

    def posterior_predictive(self, n_replicates: int = 100) -> np.ndarray:
        """Simulate data at every node, (n_replicates, p); a missing node gets exposure 1."""
        rows, rng = self._replicate_rows(n_replicates)
        signal = self._over_nodes(lambda draws: draws[rows])
        exposure = np.where(self.exposure_ > 0, self.exposure_, 1.0)
        if self.family == "poisson":  # the rate of a cluster without data can be anything
            signal = np.minimum(signal, 1e18 / exposure)
        return self._law(signal, exposure, rows).rvs(signal.shape, random_state=rng)

    def log_likelihood(self) -> xr.DataArray:
        """Return the pointwise log-likelihood of the observed nodes, (chain, draw, node)."""
        self._draws()
        seen = np.flatnonzero(self.exposure_)
        self._check_room_for(len(seen), "The pointwise log-likelihood")
        law = self._law(self._node_draws(seen), self.exposure_[seen], slice(None))
        values = (law.logpdf if self.family == "gaussian" else law.logpmf)(self.y_fit_[seen])
        return per_draw(self.idata_, values, "y", "node", self.row_ids_[seen])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.one_d_array = True
        return tags

    def _fit_once(self, *data: Any) -> None:
        y, exposure, graph, ids = signal = read_signal(data[0], data[1], self.graph, self.family)
        baseline = choose_baseline(signal, self.family, self.baseline)
        self._forget_fit()
        ordered, places = signal.along_chain()
        chains = self._sample(*signal_likelihood(ordered, self.family, baseline), ordered.graph)
        chains.draws["labels"] = chains.draws["labels"][..., places]
        idata = name_draws(chains, ids, y)
        self._set(y_fit=y, exposure=exposure, graph=graph, row_ids=ids, baseline=baseline)
        self._set(idata=idata, **summarize_regions(idata, graph, self.partition_loss)._asdict())
        median, _, above, below = self._summarize_nodes(baseline)
        self._set(signal=median, positive_probability=above, negative_probability=below)
        self._judge()

    def _node_draws(self, nodes: slice | np.ndarray) -> np.ndarray:
        values = self._cluster_draws(nodes)
        if self.family == "gaussian":
            return self.baseline_ + values
        if self.family == "poisson":
            return np.exp(np.minimum(np.log(self.baseline_) + values, 600.0))
        return expit(logit(self.baseline_) + values)

    def _law(self, signal: np.ndarray, exposure: np.ndarray, rows: slice | np.ndarray) -> Any:
        if self.family == "gaussian":
            return stats.norm(signal, np.sqrt(pooled(self.idata_, "sigma2")[rows, None] / exposure))
        if self.family == "poisson":
            return stats.poisson(signal * exposure)
        return stats.binom(exposure.astype(np.int64), signal)


def choose_baseline(signal: Signal, family: str, baseline: float | str) -> float:
    """Return the level that regions are shrunk towards."""
    if not isinstance(baseline, str):
        bounds = {"gaussian": {}, "poisson": {"low": 0}, "binomial": {"low": 0, "high": 1}}
        return check_number("baseline", baseline, strict=True, **bounds[family])
    check_choice("baseline", baseline, ("auto", "overall"))
    total = float(signal.exposure.sum())
    if family == "gaussian":
        return 0.0 if baseline == "auto" else np.nansum(signal.y * signal.exposure) / total
    most = total - 0.5 if family == "binomial" else np.inf
    return float(np.clip(np.nansum(signal.y), 0.5, most)) / total


def signal_likelihood(signal: Signal, family: str, baseline: float) -> tuple[Any, dict[str, float]]:
    """Return the data as the kernel takes them, and the units of its sites."""
    y, exposure = signal.y, signal.exposure
    if family == "poisson":
        return PoissonCounts.of(y, exposure, np.log(baseline)), {}
    if family == "binomial":
        return BinomialCounts.of(y, exposure, logit(baseline)), {}
    size, typical = float(np.nanmax(np.abs(y - baseline))) or 1.0, exposure[exposure > 0].mean()
    unit = size if constant_columns(y[:, None])[0] else size * float(np.nanstd(y / size))
    units = {"cluster_value": unit, "sigma2": unit**2 * typical}
    return GaussianMeans.of((y - baseline) / unit, exposure / typical), units
