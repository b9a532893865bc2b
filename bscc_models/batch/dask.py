"""Workers elsewhere, through Dask. Data go to them and outcomes come back, so no disk is shared.

Each worker is given one task at a time, by name. Left to itself, Dask queues many on a worker,
blames them all when it dies, and lets the culprit kill four workers.
"""

import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax

from bscc_models import __version__
from bscc_models.batch.backlog import Backlog
from bscc_models.batch.fitting import Hardware, Job, Outcome, run_jobs
from bscc_models.batch.plan import Recipe
from bscc_models.batch.sources import Source
from bscc_models.errors import InputError
from samplers.limits import memory_limited, spare_the_gpu

_CONNECT_SECONDS = 20
_POLL_SECONDS = 1.0  # between looks at which workers there are
_RESTART_SECONDS = 60.0  # that a second try waits when no worker is left
_VECTORISED_FITS = 64  # in one task, which is the work that a lost worker costs
_LOST = "The scheduler was lost. The same command resumes"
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
    """Keep every worker busy until each job has an outcome. Workers may come and go."""
    if not client.nthreads():
        tell("The scheduler has no workers yet. Waiting for one.")
    try:
        vectorises = client.submit(_check_worker, hardware, __version__, pure=False).result()
        size, backlog = _VECTORISED_FITS if vectorises else 1, Backlog(jobs, deliver)
        crew, idle_since = _Crew(client, hardware, backlog, deliver), None
        while backlog or crew.tasks:
            crew.review()
            crew.assign(size)
            if crew.tasks or not backlog:
                idle_since = None
            elif idle_since is None:
                idle_since = time.monotonic()
                tell("Every worker has died or paused. Waiting for one; after Ctrl-C this resumes.")
            elif time.monotonic() - idle_since > _RESTART_SECONDS:
                backlog.give_up_on_suspects()
            crew.wait()
    except CancelledError:
        raise ConnectionError(_LOST) from None


@dataclass
class _Task:
    future: Any
    jobs: list[Job]
    fetch_seconds: float = 10.0


class _Crew:
    """The scheduler's workers, with the task and the data that each has, by its address."""

    def __init__(
        self, client: Any, hardware: Hardware, backlog: Backlog, deliver: Callable[[Outcome], Any]
    ) -> None:
        self._client, self._hardware = client, hardware
        self._backlog, self._deliver = backlog, deliver
        self.tasks: dict[str, _Task] = {}
        self._data: dict[str, tuple[Source, Any]] = {}
        self._workers: dict[str, Any] = {}
        self._looked_at, self._news = -_POLL_SECONDS, threading.Event()

    def wait(self) -> None:
        """Sleep until a task ends, or it is time to look at the workers."""
        if self._backlog or self.tasks:
            self._news.wait(_POLL_SECONDS)
            self._news.clear()

    def review(self) -> None:
        """Deliver what has ended, and take back the tasks of dead and of paused workers."""
        if self._client.status != "running":
            raise ConnectionError(_LOST)
        if time.monotonic() - self._looked_at >= _POLL_SECONDS:
            try:  # scheduler_info lists only five workers in some versions
                self._workers = self._client.sync(self._client.scheduler.identity)["workers"]
            except OSError:
                raise ConnectionError(_LOST) from None
            self._looked_at = time.monotonic()
        for address, task in list(self.tasks.items()):
            if address not in self._workers:
                self._backlog.lost(self._withdraw(address))
            elif task.future.done():
                self._collect(address, task)
            elif _is_dormant(self._workers[address]):
                self._backlog.put_back(self._withdraw(address))
        self._data = {at: data for at, data in self._data.items() if at in self._workers}

    def assign(self, size: int) -> None:
        """Give each free worker up to ``size`` jobs, and their data unless it has them."""
        for address, worker in self._workers.items():
            if self._backlog and address not in self.tasks and worker["status"] == "running":
                jobs = self._backlog.take(size)
                submit = partial(self._client.submit, workers=[address], pure=False)
                if self._data.get(address, (None,))[0] is not (source := jobs[0][1]):
                    self._data[address] = source, submit(partial(_same, source))
                work = partial(_work, [recipe for recipe, _ in jobs], self._hardware, __version__)
                future = submit(work, self._data[address][1])
                future.add_done_callback(lambda _: self._news.set())
                self.tasks[address] = _Task(future, jobs)

    def _collect(self, address: str, task: _Task) -> None:
        from distributed import KilledWorker

        try:
            outcomes = task.future.result(task.fetch_seconds)
        except TimeoutError:  # a large result, or a worker that died before handing it over
            task.fetch_seconds *= 2
        except KilledWorker:  # it kept coming back at one address, faster than we look
            self._backlog.lost(self._withdraw(address))
        else:
            del self.tasks[address]
            for outcome in outcomes:
                self._deliver(outcome)

    def _withdraw(self, address: str) -> list[Job]:
        task = self.tasks.pop(address)
        self._client.cancel([task.future, self._data.pop(address)[1]])
        return task.jobs


def _is_dormant(worker: dict[str, Any]) -> bool:
    """Whether Dask has paused it, for lack of memory, with nothing under way."""
    return worker["status"] == "paused" and not worker["metrics"]["task_counts"].get("executing")


def _same(source: Source) -> Source:
    return source


def _check_worker(hardware: Hardware, version: str) -> bool:
    from distributed import get_worker

    if version != __version__:
        raise InputError(f"The workers have bscc-models {__version__}, and this is {version}.")
    if not get_worker().address.startswith("inproc"):  # else this is the user's own process
        spare_the_gpu(hardware.device)
        if hardware.device == "cpu":
            jax.config.update("jax_platforms", "cpu")
    return hardware.vectorises()


def _work(recipes: list[Recipe], hardware: Hardware, version: str, source: Source) -> list[Outcome]:
    from distributed import get_worker

    _check_worker(hardware, version)  # this one may have joined since the first check
    outcomes, worker = list[Outcome](), get_worker()
    hardware = replace(hardware, threads=worker.state.nthreads)
    with _one_at_a_time, memory_limited(worker.memory_manager.memory_limit):
        run_jobs([(recipe, source) for recipe in recipes], hardware, outcomes.append)
    return outcomes
