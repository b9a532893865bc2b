"""The rule for a run's length, and where a kernel of scalar loops runs."""

from dataclasses import dataclass

import numpy as np
import pytest

from samplers.errors import DeviceWarning
from samplers.kernel import SCALAR_LOOPS
from samplers.runner import run_chains
from samplers.runner.execution import execution
from samplers.runner.stretches import Budget, Shortfall, Stretches, Target
from tests.samplers.toy_kernels import Autoregression, Tally

MEANS = np.array([1.0, -2.0])
RUN = {"seed": 3, "num_chains": 2, "num_warmup": 30}


def begin(num_samples=100, thinning=1):
    target = Target(Autoregression(), MEANS, lambda chains: chains, ["x"], ["square"])
    return Stretches.begin(target, num_samples=num_samples, thinning=thinning, **RUN)


@pytest.mark.parametrize(("first", "thinning", "later"), [(100, 1, 1), (101, 3, 3), (100, 2, 4)])
def test_stretches_end_to_end_are_one_longer_run(first, thinning, later):
    paused, whole = begin(first, thinning), begin(first + 140, later).chains
    stretches = Stretches.resume(paused.target, paused.chains, paused.pause())
    stretches.extend(140, later)
    np.testing.assert_array_equal(stretches.chains.draws["x"], whole.draws["x"])
    if later == thinning:
        np.testing.assert_allclose(stretches.chains.means["square"], whole.means["square"])


def test_chains_do_not_go_on_with_another_problem():
    paused = begin()
    other = paused.target._replace(problem=MEANS + 0.01)
    assert Stretches.resume(other, paused.chains, paused.pause()) is None


def test_a_kernel_that_has_grown_goes_on_at_its_size():
    target = Target(Tally(), np.int64(0), lambda chains: chains)
    paused = Stretches.begin(target, seed=0, num_warmup=0, num_samples=50, thinning=1)
    stretches = Stretches.resume(target, paused.chains, paused.pause())
    stretches.extend(50)
    assert (stretches.chains.draws["marks"].sum(axis=2) == np.arange(1, 101)).all()


@pytest.mark.parametrize(
    ("good", "usable", "least", "most"),
    [
        (50, 10, 100, 100),  # at once
        (600, 100, 600, 1000),
        (10**6, 100, 2000, 3200),  # a quarter of the budget, after which usable will do
        (10**6, 4000, 4000, 6200),
        (10**6, 10**6, 8000, 8000),
    ],
)
def test_a_run_stops_when_it_is_good_enough_or_at_its_budget(good, usable, least, most):
    stretches = begin()

    def judge(_):
        return Shortfall(good / stretches.num_samples, usable / stretches.num_samples)

    stretches.run_until_good(judge, Budget(8000, draws=1000))
    assert least <= stretches.num_samples <= most
    assert stretches.chains.draws["x"].shape[1] == stretches.num_samples // stretches.thinning
    assert stretches.chains.draws["x"].shape[1] <= 1200


@dataclass(frozen=True)
class Scalar(Autoregression):
    def needs_cpu(self, problem):
        return SCALAR_LOOPS


def test_a_kernel_of_scalar_loops_stays_on_threads_unless_the_user_insists():
    with execution(chain_method="vectorized") as settings:
        assert settings.suited_to(Autoregression(), MEANS).method() == "vectorized"
        with pytest.warns(DeviceWarning, match="one node after another"):
            assert settings.suited_to(Scalar(), MEANS).method() == "threads"
        with pytest.warns(DeviceWarning):
            moved = run_chains(Scalar(), MEANS, **RUN)
    np.testing.assert_array_equal(moved.draws["x"], run_chains(Scalar(), MEANS, **RUN).draws["x"])
    with execution(chain_method="vectorized", sweep="scalar") as settings:
        assert settings.suited_to(Scalar(), MEANS).method() == "vectorized"
