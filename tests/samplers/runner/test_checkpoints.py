import jax
import numpy as np
import pytest

from samplers.runner import dispatch, run_chains
from samplers.runner.execution import execution
from tests.samplers.toy_kernels import Autoregression, Tally, Twofold

RUN = {"num_chains": 1, "num_warmup": 40, "num_samples": 210, "thinning": 2}
CHUNKS = 7
MEANS = np.array([1.0, -2.0])


class Chunks:
    """Counts the chunks that run, and interrupts once `limit` have."""

    def __init__(self, advance):
        self.advance, self.count, self.limit = advance, 0, None

    def __call__(self, *arguments):
        if self.count == self.limit:
            self.count, self.limit = 0, None
            raise KeyboardInterrupt
        self.count += 1
        return self.advance(*arguments)


@pytest.fixture
def chunks(monkeypatch):
    counter = Chunks(dispatch.advance_chain)
    monkeypatch.setattr(dispatch, "advance_chain", counter)
    return counter


def saved(folder, kernel=None, problem=MEANS, **settings):
    with execution(checkpoint=folder, checkpoint_seconds=0):
        return run_chains(kernel or Autoregression(), problem, **{**RUN, **settings})


def assert_same(first, second):
    jax.tree.map(np.testing.assert_array_equal, first, second)


@pytest.mark.parametrize("done", [1, 4])
def test_an_interrupted_run_resumes_with_the_same_draws(tmp_path, chunks, done):
    chunks.limit = done
    with pytest.raises(KeyboardInterrupt):
        saved(tmp_path, average=["square"])
    resumed = saved(tmp_path, average=["square"])
    assert chunks.count == CHUNKS - done
    assert_same(resumed, run_chains(Autoregression(), MEANS, average=["square"], **RUN))


@pytest.mark.parametrize(("first", "whole"), [("scalar", 0), ("array", 1)])
def test_saved_chains_go_on_with_the_sweep_that_began_them(tmp_path, first, whole):
    with execution(sweep=first):
        saved(tmp_path, Twofold())
    sorted(tmp_path.rglob("*.npz"))[4].unlink()
    with execution(chain_method="threads" if whole else "vectorized"):
        resumed = saved(tmp_path, Twofold())
        other = saved(tmp_path, Twofold(), seed=1)
    assert (resumed.draws["whole"] == whole).all()
    assert (other.draws["whole"] != whole).all()


def test_a_run_resumes_with_the_kernel_that_it_grew(tmp_path, chunks):
    settings = {"num_warmup": 0, "num_samples": 100, "thinning": 1}
    chunks.limit = 4
    with pytest.raises(KeyboardInterrupt):
        saved(tmp_path, Tally(), 0, **settings)
    resumed = saved(tmp_path, Tally(), 0, **settings)
    assert chunks.count == 2
    assert_same(resumed, run_chains(Tally(), 0, num_chains=1, **settings))


def test_a_damaged_file_costs_only_its_own_chunks(tmp_path, chunks):
    whole = saved(tmp_path, num_chains=2)
    damaged = sorted(tmp_path.rglob("*.npz"))[5]
    damaged.write_bytes(damaged.read_bytes()[:300])
    chunks.count = 0
    with execution(threads=1):
        assert_same(saved(tmp_path, num_chains=2), whole)
    assert chunks.count == 2


@pytest.mark.parametrize("change", [{"seed": 1}, {"problem": MEANS + 1}, {"num_warmup": 41}])
def test_another_run_does_not_take_the_checkpoint(tmp_path, chunks, change):
    saved(tmp_path)
    saved(tmp_path, **change)
    assert chunks.count == 2 * CHUNKS


def test_a_short_run_writes_nothing(tmp_path):
    with execution(checkpoint=tmp_path, checkpoint_seconds=3600):
        run_chains(Autoregression(), MEANS, **RUN)
    assert not list(tmp_path.iterdir())


def test_a_checkpoint_is_as_readable_as_any_new_file(tmp_path):
    saved(tmp_path)
    (tmp_path / "plain").touch()
    assert {path.stat().st_mode for path in tmp_path.rglob("*.npz")} == {
        (tmp_path / "plain").stat().st_mode
    }


def test_another_versions_checkpoint_is_taken_once_its_first_file_is_redone(
    tmp_path, chunks, monkeypatch
):
    with monkeypatch.context() as patch:
        patch.setattr("samplers.runner.run.fingerprint", lambda *_: "another")
        chunks.limit = 5
        with pytest.raises(KeyboardInterrupt):
            saved(tmp_path)
    resumed = saved(tmp_path)
    assert chunks.count == 1 + CHUNKS - 5
    assert_same(resumed, run_chains(Autoregression(), MEANS, **RUN))


def test_a_chain_does_not_go_on_from_a_version_that_moved_otherwise(tmp_path, chunks):
    class Earlier(Autoregression):
        __qualname__ = "Autoregression"

        def sweep(self, key, position, problem, *rest):
            return super().sweep(key, position, problem + 1, *rest)

    chunks.limit = 5
    with pytest.raises(KeyboardInterrupt):
        saved(tmp_path, Earlier())
    resumed = saved(tmp_path)
    assert len(list(tmp_path.iterdir())) == 1  # the two versions did meet
    assert_same(resumed, run_chains(Autoregression(), MEANS, **RUN))
