"""Over-relaxed steps keep their laws, and land on the other side of them."""

import jax
import numpy as np
import pytest
from scipy import stats

from samplers.scales import NEG, Horseshoe, Scales
from samplers.scales.overrelaxation import overrelaxed_gamma
from tests.checks import FALSE_ALARM

pytestmark = pytest.mark.usefixtures("x64")

SIZE = 40_000


def repeated(step, start, times=12):
    keys = jax.random.split(jax.random.key(0), times)
    return jax.lax.scan(lambda state, key: (step(key, state), None), start, keys)[0]


def test_a_gamma_variable_keeps_its_law_and_changes_sides():
    shapes = np.array([[0.05], [0.5], [1.0], [3.0], [5000.0]])
    law = stats.gamma(shapes, scale=1 / 2.5)
    start = law.rvs((len(shapes), SIZE), np.random.default_rng(0))
    step = jax.jit(lambda key, value: overrelaxed_gamma(key, value, shapes, 2.5))
    for ranks in law.cdf(repeated(step, start)):
        assert stats.kstest(ranks, "uniform").pvalue > FALSE_ALARM
    ranks = law.cdf(start), law.cdf(step(jax.random.key(1), start))
    assert all(np.corrcoef(a, b)[0, 1] < -0.5 for a, b in np.stack(ranks, axis=1)[2:])


@pytest.mark.parametrize("prior", [Horseshoe(0.7), NEG(0.4, 1.3)], ids=lambda prior: prior.name)
def test_the_scales_keep_their_joint_law_with_the_squared_norms(prior):
    """With s = χ²_q / w, the factor is s's density, so the scales must stay draws of the prior."""
    rng, q = np.random.default_rng(0), 1.6
    if isinstance(prior, NEG):
        auxiliary = rng.gamma(prior.shape, prior.scale**-2, (2, SIZE))
        w = auxiliary / rng.gamma((q + 1) / 2, size=(2, SIZE))
    else:
        auxiliary = rng.gamma(0.5, size=(2, SIZE))
        w = rng.gamma(0.5, 1 / (prior.scale**2 * auxiliary))
    s = rng.chisquare(q, SIZE) / w[0]
    end = repeated(lambda key, at: prior.overrelax(key, at, s, q), Scales(w[0], auxiliary[0]))
    assert np.mean(end.precision != w[0]) > 0.99
    assert stats.kstest(end.precision * s, stats.chi2(q).cdf).pvalue > FALSE_ALARM
    tied = -1 if isinstance(prior, NEG) else 1
    for power in (0, tied):
        found, expected = end.auxiliary * end.precision**power, auxiliary[1] * w[1] ** power
        assert stats.ks_2samp(found, expected).pvalue > FALSE_ALARM
    assert stats.ks_2samp(end.precision, w[1]).pvalue > FALSE_ALARM
