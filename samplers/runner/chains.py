"""The one chain runner: compiled chunks, side by side, with progress between them."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from itertools import islice
from typing import Any

from threadpoolctl import threadpool_limits

from samplers.kernel import SweepKernel
from samplers.progress import report, showing_progress
from samplers.runner.dispatch import Dispatcher
from samplers.runner.execution import current_execution
from samplers.runner.run import Chains, Run

__all__ = ["Chains", "drive", "run_batch", "run_chains"]

# Set inside ``samplers.runner.gather``, which finishes the run together with others.
hand_over: ContextVar[Callable[[Run], None] | None] = ContextVar("hand_over", default=None)


def run_chains(
    kernel: SweepKernel,
    problem: Any,
    *,
    seed: int = 0,
    num_chains: int = 4,
    num_warmup: int = 500,
    num_samples: int = 1000,
    thinning: int = 1,
    keep: Sequence[str] | None = None,
    average: Sequence[str] = (),
    starts: Sequence[Any] | None = None,
    progress_bar: bool = False,
) -> Chains:
    """Run chains in float64. The same seed and settings give the same draws.

    ``samplers.runner.execution`` chooses the device, the chain method, the sweep and a folder for
    checkpoints.

    Parameters
    ----------
    num_warmup, num_samples, thinning : int
        As in NumPyro, the first two count sweeps and ``num_samples // thinning`` draws are kept.
    keep : sequence of str, optional
        The sites to store draw by draw; by default all that are not averaged.
    average : sequence of str
        Sites of which only the mean is wanted, because they are large.
    starts : sequence, optional
        One position per chain, in place of ``kernel.start``.
    """
    run = Run(
        kernel,
        problem,
        seed=seed,
        num_chains=num_chains,
        num_warmup=num_warmup,
        num_samples=num_samples,
        thinning=thinning,
        keep=keep,
        average=average,
        starts=starts,
    )
    return finish(run, progress_bar)


def finish(run: Run, progress_bar: bool = False) -> Chains:
    """Make all of a run's sweeps, together with other runs if this is a task of ``gather``."""
    if (together := hand_over.get()) is not None:
        together(run)
    else:
        drive([run], Dispatcher(current_execution()), progress_bar)
    return run.result()


def run_batch(
    kernel: SweepKernel,
    problems: Sequence[Any],
    *,
    seeds: Sequence[int] | None = None,
    progress_bar: bool = False,
    **settings: Any,
) -> list[Chains]:
    """Return what `run_chains` would for each problem, running those of one shape together.

    ``seeds`` are 0, 1, ... by default, and ``settings`` are the other arguments of `run_chains`.
    """
    pairs = zip(problems, range(len(problems)) if seeds is None else seeds, strict=True)
    runs = [Run(kernel, problem, seed=seed, **settings) for problem, seed in pairs]
    drive(runs, Dispatcher(current_execution()), progress_bar)
    return [run.result() for run in runs]


def drive(runs: Sequence[Run], dispatcher: Dispatcher, progress_bar: bool = False) -> None:
    """Finish the runs, one kind at a time. One that fails keeps its error, and the others go on."""
    n_chains = sum(len(run.keys) for run in runs)
    with (
        threadpool_limits(1 if n_chains > 1 else None, "blas"),
        ThreadPoolExecutor(dispatcher.settings.workers()) as pool,
        showing_progress(progress_bar, "compiling"),
    ):
        while group := _next_group(runs):
            _report(runs, group[0].schedule.warming)
            results, waiting = dispatcher.advance(group, pool), list(group)
            try:
                for run in group:
                    _offer(run, list(islice(results, len(run.keys))))
                    waiting.remove(run)
            except Exception as error:  # from the program, which they all share
                for run in waiting:
                    run.error = error
    dispatcher.release()
    report("summing up")


def _next_group(runs: Sequence[Run]) -> list[Run]:
    """Choose runs that can share a program. Those behind go first, so that they catch up."""
    unfinished = [run for run in runs if not run.finished]
    if len(unfinished) < 2:
        return unfinished
    alike = [run for run in unfinished if run.kind == unfinished[0].kind]
    earliest = min(run.schedule for run in alike)
    return [run for run in alike if run.schedule == earliest]


def _offer(run: Run, results: list[Any]) -> None:
    try:
        run.accept(results)
    except Exception as error:
        run.error = error


def _report(runs: Sequence[Run], warming: bool) -> None:
    def sweeps(run: Run, step: int) -> int:
        last = run.schedules[max(step - 1, 0)]
        return last.iteration + last.draws * last.thinning if step else last.iteration

    if done := sum(sweeps(run, run.step) for run in runs):
        total = sum(sweeps(run, len(run.schedules)) for run in runs)
        report("warming up" if warming else "sampling", done, total)
