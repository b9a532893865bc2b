"""Denoising of one measurement or count at each node of a graph."""

from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats
from scipy.special import expit, logit

from bscc_models._wording import listing
from bscc_models.errors import InputError
from bscc_models.graphs.graph import Graph
from bscc_models.posterior.idata import per_draw, pooled
from bscc_models.regions.tloho import TLoHo, graph_or_chain
from bscc_models.validation import check_choice, check_number, check_vector, constant_columns
from samplers.scales import ScalePrior
from samplers.tloho import BinomialCounts, GaussianMeans, PoissonCounts

FAMILIES = ("gaussian", "poisson", "binomial")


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
            NaN marks a missing node. A series is matched to the graph by its index.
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
        family = check_choice("family", self.family, FAMILIES)
        self._read(*data)
        y, exposure = self.y_fit_, self.exposure_
        self.baseline_ = self._baseline()
        if family == "gaussian":
            typical = exposure[exposure > 0].mean()
            unit = _spread(y, self.baseline_)
            chains = self._sample(GaussianMeans.of((y - self.baseline_) / unit, exposure / typical))
            chains.draws["cluster_value"] *= unit
            chains.draws["sigma2"] *= unit**2 * typical
        elif family == "poisson":
            chains = self._sample(PoissonCounts.of(y, exposure, np.log(self.baseline_)))
        else:
            chains = self._sample(BinomialCounts.of(y, exposure, logit(self.baseline_)))
        self._keep(chains, self.row_ids_, y, "node")
        self.signal_, _ = self._summarize_nodes(self.baseline_)
        self._judge()

    def _read(self, y: Any, exposure: Any) -> None:
        """Check the data, forget any earlier fit, and match the graph."""
        image = None
        if isinstance(y, np.ndarray) and y.squeeze().ndim > 1:
            image, y = y.shape, y.ravel()
            exposure = exposure.ravel() if isinstance(exposure, np.ndarray) else exposure
        values, _, ids = check_vector(y, allow_missing=True)
        names = np.arange(len(values)) if ids is None else ids
        if isinstance(y, pd.Series) and isinstance(exposure, pd.Series):
            exposure = _aligned(exposure, y.index)
        if exposure is None or np.isscalar(exposure):
            exposure = np.full(len(values), 1.0 if exposure is None else exposure)
        sizes = check_vector(exposure, name="exposure", length=len(values), allow_missing=True)[0]
        _check_observations(self.family, values, sizes, names)
        self._forget_fit()
        seen = ~np.isnan(values) & (sizes > 0)
        self.row_ids_ = names
        self.y_fit_, self.exposure_ = np.where(seen, values, np.nan), np.where(seen, sizes, 0.0)
        graph = Graph.lattice(*image) if image and self.graph is None else self.graph
        self.graph_ = graph_or_chain(graph, len(values), ids)

    def _baseline(self) -> float:
        if not isinstance(self.baseline, str):
            bounds = {"gaussian": {}, "poisson": {"low": 0}, "binomial": {"low": 0, "high": 1}}
            return check_number("baseline", self.baseline, strict=True, **bounds[self.family])
        check_choice("baseline", self.baseline, ("auto", "overall"))
        total = float(self.exposure_.sum())
        if self.family == "gaussian":
            return (
                0.0 if self.baseline == "auto" else np.nansum(self.y_fit_ * self.exposure_) / total
            )
        most = total - 0.5 if self.family == "binomial" else np.inf
        return float(np.clip(np.nansum(self.y_fit_), 0.5, most)) / total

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


def _aligned(exposure: pd.Series, index: pd.Index) -> pd.Series:
    """Put exposures in y's order, if they are labelled by the same ids in another order."""
    same = index.is_unique and len(exposure) == len(index) and index.isin(exposure.index).all()
    return exposure.loc[index] if same else exposure


def _spread(y: np.ndarray, baseline: float) -> float:
    """Return a unit for measurements: their standard deviation, unless they are all the same."""
    size = float(np.nanmax(np.abs(y - baseline))) or 1.0
    return size if constant_columns(y[:, None])[0] else size * float(np.nanstd(y / size))


def _check_observations(family: str, y: np.ndarray, exposure: np.ndarray, ids: np.ndarray) -> None:
    seen = ~np.isnan(y)
    rules = [("exposure must be a number of at least 0 wherever y is given", ~(exposure >= 0))]
    if family != "gaussian":
        rules += [
            (f"family={family!r} needs counts, whole and not negative", (y < 0) | (y % 1 != 0)),
            ("A positive count needs a positive exposure", (y > 0) & (exposure == 0)),
        ]
    if family == "binomial":
        rules += [
            ("exposure, the number of trials, must be whole", exposure % 1 != 0),
            (
                "Successes cannot exceed exposure, the number of trials (1 unless given)",
                y > exposure,
            ),
        ]
    for rule, broken in rules:
        if (at := np.flatnonzero(broken & seen)).size:
            raise InputError(
                f"{rule}, which fails at {'node' if len(at) == 1 else 'nodes'} {listing(ids[at])} "
                f"(first: y = {y[at[0]]:g}, exposure = {exposure[at[0]]:g}). Correct the data, "
                "mark them missing, or choose another family."
            )
    fewest = 2 if family == "gaussian" else 1
    if (count := int((seen & (exposure > 0)).sum())) < fewest:
        raise InputError(f"Denoising needs at least {fewest} observed values, and y has {count}.")
