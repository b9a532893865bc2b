"""Denoising of one measurement or count at each node of a graph."""

from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bscc_models.estimators.base import draw_seed
from bscc_models.estimators.sampling import Sampling
from bscc_models.posterior.idata import per_draw, pooled
from bscc_models.posterior.intervals import equal_tailed
from bscc_models.posterior.pointwise import Pointwise
from bscc_models.posterior.reliability import Result
from bscc_models.regions.change_points import change_points
from bscc_models.regions.grouping import group_regions
from bscc_models.regions.hierarchies import ROUTES, Denoised, arrange, choose_hierarchy, with_noise
from bscc_models.regions.laws import inverse_link
from bscc_models.regions.node_posterior import NodeReader
from bscc_models.regions.observed import Signal, chain_order, choose_baseline, read_signal, varying
from bscc_models.regions.route import Observations, Settings
from bscc_models.regions.summaries import name_draws, watch_nodes
from bscc_models.regions.tloho import TLoHo
from bscc_models.validation import check_number
from samplers.progress import showing_progress
from samplers.runner import Chains
from samplers.scales import ScalePrior


class TLoHoDenoiser(TLoHo):
    """Find the regions of a graph on which a noisy signal is level.

    Trends, correlated noise, outliers and overdispersion are learned along with the regions, so
    that they are not mistaken for more of them.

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
        As in `TLoHoRegressor`, like the keyword-only parameters after ``period``.
    baseline : float, "auto" or "overall"
        The level that signs refer to, on the scale of ``signal_``. "overall" is the data's mean
        or pooled rate; "auto" is that for counts, and 0 for measurements. Regions are shrunk
        towards a number that is given, and otherwise towards a level that is sampled.
    noise : {"auto", "independent", "correlated"}
        "independent" is the paper's model. "auto" adds what the data call for, and "correlated"
        never falls back on the paper's; on a map it also rules out uncorrelated noise.
    period : float, optional
        The length of a season on a chain, in nodes.

    Attributes
    ----------
    signal_ : ndarray shaped like ``y``
        The posterior median of each node's mean, rate per unit of exposure, or probability, also
        where ``y`` is missing. It is all but the noise; `components` has its parts.
    baseline_ : float
    labels_, n_clusters_, label_probabilities_, boundary_probabilities_
        The point partition, and how sure it is.
    above_baseline_probability_, below_baseline_probability_ : ndarray shaped like ``y``
        That the signal is above, or below, the baseline.
    positive_probability_, negative_probability_ : ndarray shaped like ``y``
        The same with the covariates held at their means: what the covariates do not explain.
    covariate_coef_ : ndarray of shape (q,) or (q, d)
        The posterior median effects of ``covariate_names_``, on the link's scale.
    change_points_ : DataFrame
        On a chain: the ``id`` of each new region's first node, the ``probability`` of a change
        thereabouts, and a 90% interval for its place from ``lower`` to ``upper``.
    outliers_ : ndarray of shape (p,)
        The probability that each node is one.
    noise_ : {"independent", "correlated"}
        What the noise turned out to be; ``allowances_`` lists in words all that the fit found
        beyond the paper's model, and ``hierarchy_`` names the model that was sampled.
    y_fit_, exposure_, covariates_fit_ : ndarray
        The data, with y NaN and the exposure 0 at missing nodes.
    idata_ : DataTree
        With ``n_clusters``, ``tau``, ``labels``, ``cluster_value`` (the difference from the
        baseline, on the link's scale) and, for measurements, ``sigma2``.
    """

    family: str
    baseline: float | str
    noise: str
    period: float | None

    def __init__(
        self,
        graph: Any = None,
        tau0: float = 1.0,
        c: float | str = 0.5,
        family: str = "gaussian",
        prior: str | ScalePrior = "horseshoe",
        baseline: float | str = "auto",
        *,
        noise: str = "auto",
        period: float | None = None,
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

    def fit(self, y: Any, exposure: Any = None, covariates: Any = None) -> Self:
        """Sample the posterior.

        Parameters
        ----------
        y : array of shape (p,) or (p, d), or an image
            NaN marks what is missing. A series or a frame is matched to the graph by its index.
            An array of two axes is an image, unless ``graph`` has one node for each of its rows.
        exposure : array of shape (p,), or a number, optional
            Populations or expected counts, numbers of trials, or precision weights; 1 by default.
        covariates : table of shape (p, q), optional
            Each has one effect at all nodes. Text columns are categories.
        """
        with showing_progress(self.progress_bar):
            self._fit(y, exposure, covariates)
        return self._conclude()

    @property
    def change_points_(self) -> pd.DataFrame:
        """The boundaries of ``labels_`` along a chain, in its order."""
        draws = pooled(self._draws(), "labels")
        if (order := chain_order(self.graph_)) is None:
            raise AttributeError("change_points_ needs a chain; see boundary_probabilities_.")
        return change_points(draws[:, order], self.labels_[order], self.row_ids_[order])

    def signal_interval(self, prob: float = 0.9) -> np.ndarray:
        """Return the signal's equal-tailed credible intervals, of shape (p, 2) or (p, d, 2)."""
        return self._node_interval(prob)

    def signal_draws(self) -> xr.DataArray:
        """Return every draw of the signal, of shape (chain, draw, node), and signal if several."""
        self._draws()
        self._check_room_for(self.y_fit_.size, "The draws of every node")
        draws = np.moveaxis(self._node_reader()(slice(None)), -1, 1)
        return per_draw(self.idata_, draws, "signal", "node", self.row_ids_)

    def components(self) -> dict[str, np.ndarray]:
        """Return the posterior means of the signal's parts, which add up on the link's scale.

        They are "regions" with the baseline, "background", "covariates", and "local", by which
        the rate of a single count stands apart from its surroundings.
        """
        fit = self._denoised()
        blocks = [fit.mean_parts(nodes) for nodes in self._blocks(len(self.y_fit_))]
        return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}

    def labels_at(self, k: int) -> np.ndarray:
        """Group the regions into ``k`` kinds, which need not be connected; return labels (p,).

        Regions are alike if their data are, less covariates and background. Where the partition
        is unsure the kinds follow all its draws, and may divide a region of ``labels_``.
        """
        parts = self.components()
        values, weights = parts["regions"], np.ones(len(self.labels_))
        if self.family == "gaussian":
            values = self.y_fit_ - parts["covariates"] - parts["background"]
            weights = self.exposure_
        draws = pooled(self.idata_, "labels")
        return group_regions(k, values, weights, draws, self.labels_, self.graph_)

    def covariate_interval(self, prob: float = 0.9) -> np.ndarray:
        """Return the equal-tailed intervals of the covariates' effects, (q, 2) or (q, d, 2)."""
        return equal_tailed(self._effect_draws(), prob)

    def exceedance_probability(self, threshold: float) -> np.ndarray:
        """Return the probability that the signal exceeds ``threshold``, shaped like ``y``."""
        level = check_number("threshold", threshold)
        return self._over_nodes(lambda draws: (draws > level).mean(axis=0)).T

    def posterior_predictive(self, n_replicates: int = 100) -> np.ndarray:
        """Simulate data at every node, (n_replicates, p, ...); a missing node gets exposure 1."""
        return self._denoised().replicate(*self._replicate_rows(n_replicates))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.one_d_array = True
        return tags

    def _fit_once(self, *data: Any) -> None:
        signal = read_signal(data[0], data[1], data[2], self.graph, self.family)
        baseline = choose_baseline(signal, self.family, self.baseline)
        self._forget_fit()
        self._keep_data(signal)
        self.baseline_, self.seed_ = baseline, draw_seed(self.random_state)
        observations, _ = self._observations()
        settings = self._noise_settings(observations)
        self.hierarchy_ = choose_hierarchy(observations, settings, self.seed_)
        self._sample(self._sampling(settings))

    def _noise_settings(self, data: Observations) -> Settings:
        return with_noise(self._settings(data.graph), data, self.noise, self.period, self.baseline)

    def _sampling(self, settings: Settings | None = None) -> Sampling:
        data, places = self._observations()
        stated = ROUTES[self.hierarchy_].state(data, settings or self._noise_settings(data))
        self.watched_ = [*stated.watch, "covariate_coef"]
        labels = _axis_labels(self._signal(), places)

        def lay_out(chains: Chains) -> xr.DataTree:
            fit = Denoised(
                self.hierarchy_, name_draws(stated, chains, labels, data.y, "node"), data, places
            )
            idata = fit.in_input_order()
            watch_nodes(idata, lambda nodes: fit.levels(nodes) - data.reference)
            return idata

        def summarise(idata: xr.DataTree, chains: Chains) -> None:
            fit, found = (
                Denoised.of(self.hierarchy_, idata, data, places),
                stated.find(chains.draws),
            )
            self.fit_statistics_, self._absent_values = fit.statistics(self.seed_), list[float]()
            if self.family != "gaussian" or np.isnan(data.y).any():
                self._absent_values = fit.absent_values(self.seed_)
            self.outliers_, self.allowances_ = found.outliers[fit.restoring], list(found.features)
            self.noise_ = "correlated" if found.correlated else "independent"
            self._keep_regions()
            self._set_estimates(fit)

        return Sampling(
            stated.target, stated.plan, lay_out, summarise, self._results(), stated.scout
        )

    def _results(self) -> dict[str, Result]:
        main = {"signal": Result(["node_value"])}
        if self.covariates_fit_.size:
            main["covariate effects"] = Result(["covariate_coef"])
        return self._results_beside(main)

    def _suits_accelerator(self) -> bool:
        return self.noise == "independent" and self.algorithm == "informed" and self.period is None

    def _draws_as_sampled(self) -> xr.DataTree:
        return self._denoised().idata

    def _keep_data(self, signal: Signal) -> None:
        self._set(y_fit=signal.y, exposure=signal.exposure, graph=signal.graph, row_ids=signal.ids)
        self._set(covariates_fit=signal.covariates, covariate_names=signal.covariate_names)
        if signal.channel_names is not None:
            self._set(channel_names=signal.channel_names)

    def _set_estimates(self, fit: Denoised) -> None:
        blocks = [fit.estimates(nodes) for nodes in self._blocks(len(self.y_fit_))]
        self.signal_, *chances = np.concatenate(blocks, axis=1)
        self.positive_probability_, self.negative_probability_ = chances[:2]
        self.above_baseline_probability_, self.below_baseline_probability_ = chances[2:]
        self._set(covariate_coef=np.median(self._effect_draws(), axis=0))

    def _denoised(self) -> Denoised:
        """Return the fit as its hierarchy reads it."""
        idata = self._draws()
        return Denoised.of(self.hierarchy_, idata, *self._observations())

    def _signal(self) -> Signal:
        data = self.y_fit_, self.exposure_, self.graph_, self.row_ids_, self.covariates_fit_
        return Signal(*data, self.covariate_names_, getattr(self, "channel_names_", None))

    def _observations(self) -> tuple[Observations, np.ndarray | None]:
        return arrange(self._signal(), self.family, self.baseline_)

    def _node_reader(self) -> NodeReader:
        fit = self._denoised()
        return lambda nodes: np.moveaxis(inverse_link(self.family, fit.levels(nodes)), 1, -1)

    def _pointwise(self) -> Pointwise:
        fit, seen = self._denoised(), np.flatnonzero(self.exposure_)

        def log_likelihood(draws: np.ndarray) -> np.ndarray:
            terms = ROUTES[fit.hierarchy].log_likelihood(fit.idata, fit.data, draws)
            return terms[:, fit.restoring][:, seen]

        y = self.idata_["observed_data"].to_dataset()["y"][seen]
        if self.family != "gaussian":
            y = y.astype(np.int64)
        elif self.hierarchy_ == "series":  # it has no density for a reading that it set aside
            y = y.where(xr.DataArray(log_likelihood(np.arange(1))[0] != 0, dims="node"))
        return Pointwise(y, log_likelihood, lambda draws, rng: fit.replicate(draws, rng)[:, seen])

    def _effect_draws(self) -> np.ndarray:
        """Return the draws of every covariate's effect, which is 0 for a constant one."""
        n_draws = len(pooled(self._draws(), "n_clusters"))
        used = varying(self.covariates_fit_, self.exposure_ > 0)
        effects = np.zeros((n_draws, len(used), *self.y_fit_.shape[1:]))
        if used.any():
            effects[:, used] = pooled(self.idata_, "covariate_coef")
        return effects

    def _upgrade(self, stored: dict[str, Any]) -> None:
        """A fit from before ``noise`` is one of the paper's model."""
        super()._upgrade(stored)
        if "labels_" in stored and "noise" not in stored:
            self.noise, n_nodes = "independent", len(self.labels_)
            self._set(hierarchy="paper", noise="independent", allowances=[])
            self._set(covariates_fit=np.zeros((n_nodes, 0)), covariate_names=np.array([], object))
            self._set(covariate_coef=np.zeros(0), outliers=np.zeros(n_nodes))
        if "labels_" in stored and "above_baseline_probability_" not in stored:
            chances: Any = self.positive_probability_, self.negative_probability_
            if self.covariates_fit_.size and "idata_" in stored:
                fit, blocks = self._denoised(), self._blocks(len(self.y_fit_))
                chances = np.concatenate([fit.estimates(nodes)[3:] for nodes in blocks], axis=1)
            self.above_baseline_probability_, self.below_baseline_probability_ = chances


def _axis_labels(signal: Signal, places: np.ndarray | None) -> dict[str, Any]:
    """Return the labels of the draws' axes, with the nodes in the hierarchy's order."""
    nodes = signal.ids if places is None else signal.ids[np.argsort(places)]
    names = signal.covariate_names[varying(signal.covariates, signal.exposure > 0)]
    return {"node": nodes, "covariate": names, "signal": signal.channel_names}
