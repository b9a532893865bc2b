import jax
import jax.numpy as jnp
import numpy as np
import pytest

from samplers.errors import NumericalError
from samplers.runner import run_chains
from samplers.runner.execution import execution
from tests.checks import assert_agree, counting_compilations
from tests.samplers.toy_kernels import Autoregression, Tally, Twofold

MEANS = np.array([1.0, -2.0])


def run(problem=MEANS, **settings):
    return run_chains(Autoregression(), problem, **{"num_warmup": 60, **settings})


def test_draws_follow_the_target_in_float64_and_leave_the_global_flag_alone():
    chains = run(num_samples=2000)
    assert chains.draws["x"].shape == (4, 2000, 2)
    assert chains.draws["x"].dtype == np.float64
    assert jnp.zeros(1).dtype == np.float32
    assert_agree(chains.draws["square"], MEANS**2 + 1)


def test_the_seed_alone_fixes_the_draws():
    first = run(seed=3, num_samples=60).draws["x"]
    with execution(threads=1):
        np.testing.assert_array_equal(run(seed=3, num_samples=60).draws["x"], first)
    with execution(chain_method="vectorized"):
        np.testing.assert_allclose(run(seed=3, num_samples=60).draws["x"], first, rtol=1e-12)
    assert not np.allclose(run(seed=4, num_samples=60).draws["x"], first)
    assert not np.allclose(first[0], first[1])


def test_thinning_keeps_every_third_sweep_after_warm_up():
    whole, thinned = run(num_samples=100), run(num_samples=100, thinning=3)
    np.testing.assert_array_equal(thinned.draws["x"], whole.draws["x"][:, 2::3])
    np.testing.assert_array_equal(thinned.stats["iteration"][0], np.arange(62, 160, 3))
    assert not thinned.stats["warming"].any()


def test_averaged_sites_are_not_stored():
    chains = run(num_samples=70, average=["square"])
    assert set(chains.draws) == {"x"}
    np.testing.assert_allclose(chains.means["square"], (chains.draws["x"] ** 2).mean(axis=1))


def test_other_data_and_other_lengths_compile_nothing():
    with counting_compilations() as first:
        run(np.ones(5), num_samples=30)
    with counting_compilations() as second:
        run(np.zeros(5), num_samples=77, num_warmup=3, thinning=2, num_chains=3, seed=9)
    assert len(first) == 2
    assert second == []


def test_a_kernel_that_outgrows_its_capacity_loses_nothing():
    marks = run_chains(Tally(), 0, num_warmup=0, num_samples=100).draws["marks"]
    np.testing.assert_array_equal(marks.sum(axis=2), np.tile(np.arange(1, 101), (4, 1)))


def test_nan_stops_the_run_and_names_the_block_and_iteration():
    with pytest.raises(NumericalError, match=r"'square' of chain 0 was NaN by iteration 34\."):
        run_chains(Autoregression(fails_at=33), MEANS)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"device": "tpu"}, "no 'tpu' device"),
        ({"device": "cpu:7"}, "the last is 'cpu:1'"),
        ({"device": "gpus"}, "Unknown device 'gpus'"),
        ({"sweep": "fast"}, "Unknown sweep"),
        ({"chain_method": "pmap"}, "Unknown chain_method"),
        ({"threads": 0}, "at least 1"),
    ],
)
def test_an_absent_device_or_a_bad_setting_is_a_clear_error(settings, message):
    with pytest.raises(ValueError, match=message), execution(**settings):
        pass


def test_the_progress_bar_changes_nothing():
    shown = run(num_samples=30, progress_bar=True)
    np.testing.assert_array_equal(shown.draws["x"], run(num_samples=30).draws["x"])


def test_numpyro_in_float32_is_told_what_to_do():
    with pytest.raises(ValueError, match="enable_x64"):
        Autoregression().init(jax.random.key(0), 0, None, (MEANS,), {})


@pytest.mark.parametrize(
    ("settings", "whole"),
    [
        ({}, False),
        ({"sweep": "array"}, True),
        ({"chain_method": "vectorized"}, True),
        ({"chain_method": "vectorized", "sweep": "scalar"}, False),
    ],
)
def test_vectorised_chains_get_the_whole_array_sweep_unless_one_is_named(settings, whole):
    with execution(**settings):
        chains = run_chains(Twofold(), np.zeros(2), num_chains=1, num_warmup=0, num_samples=1)
    assert chains.draws["whole"].item() == whole
