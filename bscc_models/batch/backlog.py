"""The jobs that wait for a worker, and what becomes of those whose worker dies."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

from bscc_models.batch.fitting import Job, Outcome

DIED = "The worker died each time that it ran this fit, perhaps for lack of memory."


class Backlog:
    """Hands out jobs. Those that a worker had when it died get one more try, each alone.

    They go last, so that a fit which kills workers cannot deprive the others of them.
    """

    def __init__(self, jobs: Sequence[Job], deliver: Callable[[Outcome], Any]) -> None:
        self._fresh, self._suspects, self._deliver = deque(jobs), deque[Job](), deliver
        self._suspected: set[str] = set()

    def __len__(self) -> int:
        return len(self._fresh) + len(self._suspects)

    def take(self, most: int = 1) -> list[Job]:
        """Return the next jobs, which share their data."""
        if not self._fresh:
            return [self._suspects.popleft()]
        jobs = [self._fresh.popleft()]
        while len(jobs) < most and self._fresh and self._fresh[0][1] is jobs[0][1]:
            jobs.append(self._fresh.popleft())
        return jobs

    def put_back(self, jobs: Sequence[Job]) -> None:
        """Take back jobs that never began."""
        queue = self._suspects if jobs[0][0].id in self._suspected else self._fresh
        queue.extendleft(reversed(jobs))

    def lost(self, jobs: Sequence[Job]) -> None:
        """Hear that the worker which had these jobs has died."""
        for job in jobs:
            if job[0].id in self._suspected:
                self._deliver(Outcome(job[0].id, error=DIED))
            else:
                self._suspected.add(job[0].id)
                self._suspects.append(job)

    def give_up_on_suspects(self) -> None:
        """Record the second tries as failed if they are all that is left."""
        while self._suspects and not self._fresh:
            reason = "The worker died while it ran this fit, and none was left to try it again."
            self._deliver(Outcome(self._suspects.popleft()[0].id, error=reason))
