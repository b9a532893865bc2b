"""Workers elsewhere, through Dask. Data go to them and outcomes come back, so no disk is shared."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import Any

from bscc_models import __version__
from bscc_models.batch.fitting import Hardware, Job, Outcome, run_jobs
from bscc_models.batch.plan import Recipe
from bscc_models.batch.processes import DIED
from bscc_models.batch.sources import Source
from bscc_models.errors import InputError

_CONNECT_SECONDS = 20
_VECTORISED_FITS = 64  # in one task, which is the work that a lost worker costs
_one_at_a_time = threading.Lock()  # warning filters and BLAS threads belong to a whole process


def connect(scheduler: str) -> Any:
    """Return a client of the scheduler at this address."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. Install bscc-models with its dask extra: "
            "pip install '.[dask]' in its checkout."
        ) from None
    try:
        return Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler!r} ({error}). Start one with "
            "`dask scheduler`, and give the address that it prints."
        ) from None


def run_on_cluster(
    client: Any,
    jobs: Sequence[Job],
    hardware: Hardware,
    deliver: Callable[[Outcome], Any],
    tell: Callable[[str], Any],
) -> None:
    """Submit the jobs. Dask reruns those of a lost worker, and gives up on one that kills many."""
    from distributed import KilledWorker, as_completed

    if not client.nthreads():
        tell("The scheduler has no workers yet. Waiting for one.")
    try:
        vectorises = client.submit(_check_worker, hardware, __version__, pure=False).result()
        size, tasks = _VECTORISED_FITS if vectorises else 1, {}
        for source, group in groupby(jobs, key=lambda job: job[1]):
            # A task, unlike scattered data, is sent once and yet survives the loss of a worker.
            data = client.submit(partial(_same, source), pure=False)
            recipes = [recipe for recipe, _ in group]
            for batch in (recipes[i : i + size] for i in range(0, len(recipes), size)):
                tasks[client.submit(partial(_work, batch, hardware), data, pure=False)] = batch
        for future in as_completed(list(tasks), loop=client.loop):
            batch = tasks.pop(future)
            try:
                outcomes = future.result()
            except KilledWorker:
                outcomes = [Outcome(recipe.id, error=DIED) for recipe in batch]
            for outcome in outcomes:
                deliver(outcome)
            future.release()
    except CancelledError:
        raise ConnectionError("The scheduler was lost. The same command resumes") from None


def _same(source: Source) -> Source:
    return source


def _check_worker(hardware: Hardware, version: str) -> bool:
    if version != __version__:
        raise InputError(f"The workers have bscc-models {__version__}, and this is {version}.")
    return hardware.vectorises()


def _work(recipes: list[Recipe], hardware: Hardware, source: Source) -> list[Outcome]:
    from distributed import get_worker

    outcomes: list[Outcome] = []
    hardware = replace(hardware, threads=get_worker().state.nthreads)
    with _one_at_a_time:
        run_jobs([(recipe, source) for recipe in recipes], hardware, outcomes.append)
    return outcomes
