"""Batches of any code that calls ``run_chains``, such as the ``fit`` of many estimators.

Each task goes as far as its next ``run_chains`` and pauses there. The paused runs are then
finished together, and each task goes on with its own draws. Pausing takes a thread a task, but
only one of them is ever awake, so the tasks need not be thread-safe.
"""

import contextvars
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future
from typing import Any

import jax

from samplers.runner.chains import drive, hand_over
from samplers.runner.dispatch import Dispatcher
from samplers.runner.execution import current_execution
from samplers.runner.run import Run

MOST_TASKS = 256


def gather(
    tasks: Iterable[Callable[[], Any]], most: int = MOST_TASKS
) -> Iterator[tuple[int, Future[Any]]]:
    """Yield each task's number and outcome as it ends.

    Up to ``most`` tasks are under way at once, and fewer if their draws would not fit in memory.
    They all run on the device and by the chain method that are in force here.
    """
    settings = current_execution()
    dispatcher, queue, paused = Dispatcher(settings), enumerate(tasks), list[_Task]()
    try:
        while True:
            room = settings.host_bytes() - sum(task.bytes for task in paused)
            while not paused or (len(paused) < most and room >= paused[-1].bytes):
                if (entry := next(queue, None)) is None:
                    break
                task = _Task(*entry)
                paused.append(task)
                if task.proceed():
                    yield task.number, paused.pop().outcome
                room -= task.bytes
            if not paused:
                return
            drive([task.run for task in paused if task.run is not None], dispatcher)
            for task in list(paused):
                if task.proceed():
                    paused.remove(task)
                    yield task.number, task.outcome
    finally:
        for task in paused:
            task.cancel()


class _Task:
    """A function on a thread of its own, which is awake only during `proceed`."""

    def __init__(self, number: int, function: Callable[[], Any]) -> None:
        self.number, self.outcome = number, Future[Any]()
        self.run: Run | None = None
        self.bytes, self._cancelled = 0, False
        self._wake, self._asleep = threading.Semaphore(0), threading.Semaphore(0)
        self._default_device = jax.default_device.value  # a new thread would not inherit it
        work = contextvars.copy_context().run
        threading.Thread(target=work, args=(self._work, function), daemon=True).start()

    def proceed(self) -> bool:
        """Let the function go on until it pauses or ends, and return whether it has ended."""
        self.run, self.bytes = None, 0
        with warnings.catch_warnings():  # so that the function's own filters stay its own
            self._wake.release()
            self._asleep.acquire()
        return self.outcome.done()

    def cancel(self) -> None:
        """Make the function's present or next pause raise, so that it unwinds."""
        self._cancelled = True
        if self.run is not None:
            self.proceed()

    def _work(self, function: Callable[[], Any]) -> None:
        hand_over.set(self._pause)
        self._wake.acquire()
        try:
            with jax.default_device(self._default_device):
                self.outcome.set_result(function())
        except BaseException as error:
            self.outcome.set_exception(error)
        self._asleep.release()

    def _pause(self, run: Run) -> None:
        if not self._cancelled:
            self.run, self.bytes = run, run.kept_bytes()
            own = warnings.filters, warnings.showwarning
            self._asleep.release()
            self._wake.acquire()
            warnings.filters, warnings.showwarning = own
        if self._cancelled:
            raise CancelledError
