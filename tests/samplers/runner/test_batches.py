import threading
import time
from functools import partial

import jax
import numpy as np
import pytest

from samplers.errors import NumericalError
from samplers.runner import dispatch, run_batch, run_chains
from samplers.runner.execution import execution
from samplers.runner.gather import gather
from samplers.runner.run import Run
from tests.checks import counting_compilations
from tests.samplers.toy_kernels import Autoregression, Tally

SHORT = {"num_chains": 3, "num_warmup": 10, "num_samples": 40}
PROBLEMS = [np.full(3, float(level)) for level in range(5)]


def alone(problem, seed=0):
    return run_chains(Autoregression(), problem, seed=seed, **SHORT).draws["x"]


@pytest.fixture
def widths(monkeypatch):
    """The number of chains in each call of the vectorised program."""
    seen, real = [], dispatch.advance_batch

    def spy(program, keys, *rest):
        seen.append(len(keys))
        return real(program, keys, *rest)

    monkeypatch.setattr(dispatch, "advance_batch", spy)
    return seen


@pytest.mark.parametrize("method", ["threads", "vectorized"])
def test_a_batch_of_mixed_shapes_gives_each_problem_its_own_draws(method):
    problems = [*PROBLEMS[:2], np.zeros(2), *PROBLEMS[2:]]
    with execution(chain_method=method):
        batch = run_batch(Autoregression(), problems, **SHORT)
    for seed, (problem, chains) in enumerate(zip(problems, batch, strict=True)):
        np.testing.assert_allclose(chains.draws["x"], alone(problem, seed), atol=1e-12)


def test_chains_shard_over_devices_with_the_same_draws(monkeypatch):
    used, real = set(), dispatch.advance_shards

    def spy(*arguments):
        position, recorded = real(*arguments)
        used.update((shard.device.id, len(shard.data)) for shard in position.addressable_shards)
        return position, recorded

    monkeypatch.setattr(dispatch, "advance_shards", spy)
    with execution(chain_method="sharded"):
        sharded = alone(PROBLEMS[1])
    assert used == {(0, 2), (1, 2)}
    np.testing.assert_allclose(sharded, alone(PROBLEMS[1]), atol=1e-12)


def test_one_device_of_several_can_be_named():
    with execution(device="cpu:1"):
        assert Run(Autoregression(), PROBLEMS[0]).problem.devices() == {jax.devices()[1]}


def test_a_batch_is_cut_to_fit_in_memory_and_still_compiles_once(widths):
    problems = [np.full(7, float(level)) for level in range(5)]
    size = dispatch.chain_bytes(Run(Autoregression(), problems[0]))
    with execution(chain_method="vectorized", memory=4.5 * size), counting_compilations() as seen:
        batch = run_batch(Autoregression(), problems, **SHORT)
    assert set(widths) == {4}
    assert len(seen) == 1
    np.testing.assert_allclose(batch[4].draws["x"], alone(problems[4], 4), atol=1e-12)


def test_a_device_that_runs_out_of_memory_gets_smaller_batches(monkeypatch):
    real = dispatch.advance_batch

    def small_device(program, keys, *rest):
        if len(keys) > 3:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return real(program, keys, *rest)

    monkeypatch.setattr(dispatch, "advance_batch", small_device)
    with execution(chain_method="vectorized"):
        batch = run_batch(Autoregression(), PROBLEMS, **SHORT)
    np.testing.assert_allclose(batch[3].draws["x"], alone(PROBLEMS[3], 3), atol=1e-12)


def test_only_the_run_that_outgrows_its_kernel_gets_a_larger_one():
    with execution(chain_method="vectorized"):
        small, large = run_batch(Tally(), [0, 20], num_chains=1, num_warmup=0, num_samples=30)
    assert small.draws["marks"].shape == (1, 30, 40)
    assert large.draws["marks"].shape == (1, 30, 80)
    np.testing.assert_array_equal(large.draws["marks"].sum(axis=2), [np.arange(1, 31)])


def test_gathered_tasks_share_one_program_and_a_failure_stays_with_its_task(widths):
    def twice(problem):
        return alone(alone(problem)[0, -1], seed=1)

    tasks = [partial(twice, problem) for problem in PROBLEMS[:4]]
    tasks += [partial(alone, np.full(3, np.nan)), lambda: "no chains", lambda: 1 / 0]
    with execution(chain_method="vectorized"):
        outcomes = dict(gather(tasks))
    assert set(widths) == {15}
    for number in range(4):
        np.testing.assert_allclose(outcomes[number].result(), tasks[number](), atol=1e-12)
    assert isinstance(outcomes[4].exception(), NumericalError)
    assert outcomes[5].result() == "no chains"
    assert isinstance(outcomes[6].exception(), ZeroDivisionError)


def test_no_more_tasks_are_under_way_than_their_draws_allow():
    under_way, counts = set(), []

    def task(number):
        under_way.add(number)
        counts.append(len(under_way))
        alone(PROBLEMS[0])
        under_way.remove(number)

    kept = 3 * 40 * 2 * 3 * 8  # chains, draws, sites, entries, bytes
    with execution(memory=2.5 * kept):
        assert len(list(gather(partial(task, number) for number in range(7)))) == 7
    assert max(counts) == 2


def test_abandoned_tasks_leave_no_thread_behind():
    before = set(threading.enumerate())
    outcomes = gather(partial(alone, problem) for problem in PROBLEMS)
    next(outcomes)
    outcomes.close()
    deadline = time.monotonic() + 30
    while set(threading.enumerate()) - before and time.monotonic() < deadline:
        time.sleep(0.01)
    assert not set(threading.enumerate()) - before


@pytest.mark.parametrize("method", ["threads", "vectorized"])
def test_the_users_default_device_is_used_in_every_thread(method, monkeypatch):
    name = "advance_chain" if method == "threads" else "advance_batch"
    used, real = set(), getattr(dispatch, name)

    def spy(*arguments):
        position, recorded = real(*arguments)
        used.update(position.devices())
        return position, recorded

    def task():
        used.update(jax.numpy.zeros(1).devices())
        alone(PROBLEMS[0])

    monkeypatch.setattr(dispatch, name, spy)
    with execution(chain_method=method), jax.default_device(jax.devices()[1]):
        alone(PROBLEMS[0])
        assert [outcome.result() for _, outcome in gather([task])] == [None]
    assert used == {jax.devices()[1]}


def test_a_device_can_be_a_platforms_name_and_our_own_choice_goes_first():
    with jax.default_device("cpu"):
        assert Run(Autoregression(), PROBLEMS[0]).problem.devices() == {jax.devices()[0]}
    with jax.default_device(jax.devices()[1]), execution(device="cpu:0"):
        assert Run(Autoregression(), PROBLEMS[0]).problem.devices() == {jax.devices()[0]}


def test_the_length_of_a_warm_up_takes_no_memory():
    assert len(Run(Autoregression(), PROBLEMS[0], num_warmup=10**14).schedules) > 10**12
