"""Workers on this machine: one process a core, on the CPU, each replaced if it dies."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from multiprocessing.connection import wait
from typing import Any

from bscc_models.batch.backlog import Backlog
from bscc_models.batch.fitting import Hardware, Job, Outcome, run_jobs
from samplers.limits import shared_memory

_BYTES_PER_WORKER = 1e9  # its libraries, and the compiler at work on a kernel


def processes_that_fit() -> int:
    """Return how many workers the memory allows. One is this process."""
    return max(int(shared_memory() // _BYTES_PER_WORKER), 1)


def run_in_processes(
    jobs: Sequence[Job], hardware: Hardware, deliver: Callable[[Outcome], Any], n_processes: int
) -> None:
    """Hand each free worker the next job. One that kills two workers is delivered as failed."""
    queue = Backlog(jobs, deliver)
    workers: dict[Any, _Worker] = {}
    try:
        while queue or workers:
            while len(workers) < n_processes and len(queue) > sum(
                not w.job for w in workers.values()
            ):
                worker = _Worker(hardware)
                workers[worker.pipe] = worker
            for pipe in wait(list(workers)):
                worker = workers[pipe]
                try:
                    outcome = worker.pipe.recv()
                except (EOFError, ConnectionError):
                    workers.pop(pipe).stop()
                    if worker.job is None:
                        raise ChildProcessError(
                            "A worker could not start. In a script, call run_study under "
                            "`if __name__ == '__main__':`, or with n_jobs=1"
                        ) from None
                    queue.lost([worker.job])
                    continue
                if outcome is not None:
                    deliver(outcome)
                if queue:
                    worker.give(queue.take()[0])
                else:
                    workers.pop(pipe).stop()
    finally:
        for worker in workers.values():
            worker.stop()


class _Worker:
    def __init__(self, hardware: Hardware) -> None:
        context = multiprocessing.get_context("spawn")  # JAX does not survive a fork
        self.pipe, theirs = context.Pipe()
        self.job: Job | None = None
        self._process = context.Process(target=_serve, args=(theirs, hardware))
        with _cpu_only():
            self._process.start()
        theirs.close()

    def give(self, job: Job) -> None:
        self.job = job
        try:
            self.pipe.send(job)
        except ConnectionError:  # it has died, which the next recv will show
            return

    def stop(self) -> None:
        self._process.kill()
        self._process.join()
        self.pipe.close()


@contextmanager
def _cpu_only() -> Iterator[None]:
    """Hide every GPU from the processes that start in the block, before they import anything."""
    hiding = {"JAX_PLATFORMS": "cpu", "CUDA_VISIBLE_DEVICES": ""}
    before = {name: os.environ[name] for name in hiding if name in os.environ}
    os.environ.update(hiding)
    try:
        yield
    finally:
        for name in hiding:
            del os.environ[name]
        os.environ.update(before)


def _serve(pipe: Any, hardware: Hardware) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears Ctrl-C, and stops us
    threading.Thread(target=_end_with_parent, daemon=True).start()
    try:
        pipe.send(None)
        while True:
            run_jobs([pipe.recv()], hardware, pipe.send)
    except (EOFError, ConnectionError):
        return


def _end_with_parent() -> None:
    """Leave no orphan at work after ``kill -9``."""
    if (parent := multiprocessing.parent_process()) is not None:
        parent.join()
        os._exit(1)
