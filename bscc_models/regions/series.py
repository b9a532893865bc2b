"""The denoiser's route for measurements along a chain."""

import numpy as np
import xarray as xr

from bscc_models.regions.route import Observations, Sampled, Settings
from bscc_models.regions.series_chains import run_series
from bscc_models.regions.series_draws import describe, on_users_scale, parts
from bscc_models.regions.series_noise import Noise
from bscc_models.regions.series_pilot import suits_paper
from bscc_models.regions.series_problem import prepare, problem_of
from samplers.runner import Chains, run_chains
from samplers.series import SeriesKernel

__all__ = ["log_likelihood", "parts", "replicate", "sample", "scores", "suits_paper"]


def sample(data: Observations, settings: Settings) -> Sampled:
    """Run the chains."""
    series = prepare(data, settings.period)
    reference = np.broadcast_to(data.reference, len(series.readings))
    problem = problem_of(series, reference, settings)
    chains, more = run_series(problem, settings)

    def read(chains: Chains) -> Sampled:
        return describe(on_users_scale(chains, series, data), series)

    if more is None:
        return read(chains)
    return read(chains)._replace(run_on=lambda: read(run_chains(SeriesKernel(), problem, **more)))


def log_likelihood(idata: xr.DataTree, data: Observations, rows: np.ndarray) -> np.ndarray:
    """Return each node's log density given the others, (rows, p); anything where missing."""
    return Noise.of(idata, data, rows).log_conditionals().sum(axis=2).T


def replicate(
    idata: xr.DataTree, data: Observations, rows: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Simulate data at every node, (rows, *y.shape), rounded as the data are."""
    return _by_row(Noise.of(idata, data, rows).simulate(rng), data)


def scores(
    idata: xr.DataTree, data: Observations, rows: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return the standardised errors of one-step forecasts; NaN at missing nodes and outliers."""
    return _by_row(Noise.of(idata, data, rows).innovations(), data)


def _by_row(values: np.ndarray, data: Observations) -> np.ndarray:
    return values.swapaxes(0, 1).reshape(-1, *data.y.shape)
