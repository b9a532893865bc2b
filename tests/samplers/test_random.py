"""Goodness of fit against SciPy. Each test fails a correct sampler about once in 10,000 seeds."""

from itertools import product

import jax
import numpy as np
import pytest
from scipy import integrate, stats

from samplers.random import (
    gamma,
    gig,
    inverse_gaussian,
    light_key,
    log_gamma,
    normal,
    tapered_gamma,
)
from tests.checks import FALSE_ALARM

DRAWS = 20_000
SIZES = [1e-8, 1e-3, 1.0, 1e3, 1e10]

pytestmark = pytest.mark.usefixtures("x64")


def draw(sampler, settings):
    columns = np.array(settings, dtype=float).reshape(len(settings), -1).T
    wide = [np.repeat(column[:, None], DRAWS, axis=1) for column in columns]
    return np.asarray(jax.jit(sampler)(jax.random.key(0), *wide))


def assert_fit(settings, samples, cdf):
    for setting, sample in zip(settings, samples, strict=True):
        assert np.isfinite(sample).all(), setting
        fit = stats.kstest(cdf(sample, *np.atleast_1d(setting)), "uniform")
        assert fit.pvalue > FALSE_ALARM / len(settings), setting


def gig_cdf(x, order, rho, chi):
    """Integrate the density of log x on a fine grid that reaches well past the sample."""
    logs = np.log(x)
    grid = np.linspace(logs.min() - 3 * logs.std(), logs.max() + 3 * logs.std(), 200_001)
    centre, offset = np.median(x), grid - np.log(np.median(x))
    height = (
        order * offset - (rho * centre * np.expm1(offset) + chi / centre * np.expm1(-offset)) / 2
    )
    area = integrate.cumulative_trapezoid(np.exp(height - height.max()), grid, initial=0)
    return np.interp(logs, grid, area / area[-1])


@pytest.mark.parametrize("shapes", [[0.05, 0.5, 0.999, 1.0, 2.5, 1e3, 1e10], [1.0, 2.0]])
def test_gamma(shapes):
    assert_fit(shapes, draw(gamma, shapes), stats.gamma.cdf)


@pytest.mark.parametrize("convert", [lambda key: key, light_key], ids=["threefry", "splitmix"])
def test_normals_are_independent_and_right_in_the_tails(convert):
    draws = np.asarray(normal(convert(jax.random.key(0)), (2_000_000,)))
    pairs = draws.reshape(-1, 2)
    assert_fit([0, 0], [draws, pairs.sum(axis=1) / np.sqrt(2)], stats.norm.cdf)
    far = stats.binomtest(int(np.sum(abs(draws) > 4)), len(draws), 2 * stats.norm.sf(4))
    assert far.pvalue > FALSE_ALARM


def test_log_gamma_where_the_draw_itself_underflows():
    shapes = [1e-8, 1e-3, 0.3]
    assert_fit(shapes, draw(log_gamma, shapes), stats.loggamma.cdf)


def test_tapered_gamma():
    def cdf(x, shape, rate, taper):
        logs = np.log(x)
        grid = np.linspace(logs.min() - 3 * logs.std(), logs.max() + logs.std(), 200_001)
        height = shape * grid - rate * np.exp(grid) - taper * np.exp(2 * grid)
        area = integrate.cumulative_trapezoid(np.exp(height - height.max()), grid, initial=0)
        return np.interp(logs, grid, area / area[-1])

    settings = list(product([0.3, 2.0, 5e3], [0.0, 1.0, 1e6], [1e-6, 0.25, 1e4]))
    assert_fit(settings, draw(tapered_gamma, settings), cdf)


def test_inverse_gaussian():
    def cdf(x, mean, shape):
        if shape / mean > 1e12:  # SciPy's formula overflows; the skewness is below 3e-6
            return stats.norm.cdf(x, mean, mean * np.sqrt(mean / shape))
        return stats.invgauss.cdf(x, mean / shape, scale=shape)

    settings = list(product(SIZES, SIZES))
    samples = draw(inverse_gaussian, settings)
    assert (samples > 0).all()
    assert_fit(settings, samples, cdf)


def test_inverse_gaussian_of_infinite_mean_is_levy():
    settings = [(np.inf, 2.0)]
    assert_fit(settings, draw(inverse_gaussian, settings), lambda x, _, c: stats.levy.cdf(x, 0, c))


def test_gig():
    settings = list(product([-1e4, -40, -0.5, 0, 1e-8, 0.3, 7, 1e10], SIZES[::2], SIZES))
    assert_fit(settings, draw(gig, settings), gig_cdf)


@pytest.mark.parametrize("order", [-3.0, -0.5, 0.0, 2.0])
@pytest.mark.parametrize("size", [1e-8, 0.1, 50.0])
def test_the_gig_oracle_is_scipys_law(order, size):
    law = stats.geninvgauss(order, size)
    sample = np.sort(law.rvs(2000, random_state=0))
    grid = np.linspace(np.log(sample[500]), np.log(sample[1500]), 20_001)
    middle = integrate.trapezoid(np.exp(law.logpdf(np.exp(grid)) + grid), grid)
    ours = gig_cdf(sample, order, size, size)
    assert ours[1500] - ours[500] == pytest.approx(middle, abs=1e-4)


def test_nan_parameters_come_back_as_nan_without_hanging():
    key = jax.random.key(0)
    assert np.isnan(gamma(key, np.nan))
    assert np.isnan(gig(key, 1.0, 1.0, np.nan))


def test_light_keys_give_independent_uniform_draws():
    key = light_key(jax.random.key(0))
    keys = [key, *jax.random.split(key), *(jax.random.fold_in(key, index) for index in range(2))]
    draws = np.array([jax.random.uniform(each, (20_000,)) for each in keys])
    assert len(np.unique(draws)) == draws.size
    assert stats.kstest(draws.ravel(), "uniform")[1] > FALSE_ALARM
    correlation = np.corrcoef(np.vstack([draws[:, 1:], draws[:, :-1]])) - np.eye(10)
    assert np.abs(correlation).max() < 5 / np.sqrt(20_000)
