"""Comparing fits whose terms hardly vary, and ArviZ's own objects."""

import numpy as np
import pytest
import xarray as xr
from scipy.special import logsumexp

import bscc_models as bm
from bscc_models.posterior.idata import to_datatree
from bscc_models.posterior.pointwise import Pointwise, with_pointwise
from tests.cases import fitted


def flat_terms():
    """One term that varies, one that takes a few values, one that is constant, and one of 0."""
    rng = np.random.default_rng(0)
    few = np.log(rng.choice([0.005, 0.01, 0.02], (2, 300), p=[0.6, 0.3, 0.1]))
    return np.stack([rng.normal(-1, 0.1, (2, 300)), few, 0 * few - 7, 0 * few], axis=-1)


def harmonic(terms):
    return np.sum(np.log(600) - logsumexp(-terms, axis=(0, 1)))


def test_terms_that_hardly_vary_are_scored_and_reliable():
    terms = flat_terms()
    table = bm.compare([to_datatree({"x": terms[..., 0]}, log_likelihood={"y": terms})])
    assert table["elpd"].item() == pytest.approx(harmonic(terms), abs=0.01)
    assert table["unreliable"].item() == 0


def test_arviz_scores_them_too():
    import arviz_stats

    terms = flat_terms()
    observed = xr.DataArray(np.zeros(4), {"row": range(4)}, "row", "y")
    pointwise = Pointwise(
        observed, terms.reshape(600, 4).__getitem__, lambda at, _: np.zeros((len(at), 4))
    )
    idata = with_pointwise(to_datatree({"x": terms[..., 0]}), pointwise, 1, 0)
    assert arviz_stats.loo(idata).elpd == pytest.approx(harmonic(terms), abs=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto distribut")
def test_arviz_objects_rank_as_their_estimator_does():
    import arviz

    model = fitted("TLoHoRegressor")
    idata = model.to_arviz()
    table = bm.compare({"ours": model, "idata": idata, "loo": arviz.loo(idata, pointwise=True)})
    assert np.ptp(table["elpd"]) < 0.1 * table["se"].min()
    with pytest.raises(bm.InputError, match="pointwise log-likelihood"):
        bm.compare([model.idata_])
