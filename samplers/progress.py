"""One display of progress for a whole fit: a bar on a terminal, or now and then a line in a log."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

FIRST_LINE, LONGEST_SILENCE = 5.0, 60.0  # seconds; the pauses between lines double

_shown: ContextVar[Progress | None] = ContextVar("progress", default=None)


@contextmanager
def showing_progress(visible: bool, stage: str = "preparing") -> Iterator[None]:
    """Show on standard error what `report` is told in the block. An outer display carries on."""
    if not visible or _shown.get() is not None:
        report(stage)
        yield
        return
    console = Console(stderr=True)
    is_live = console.is_terminal or console.is_jupyter
    columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn()
    bar = Progress(*columns, TimeElapsedColumn(), console=console, transient=True)
    bar.add_task(stage, total=None)
    token, done = _shown.set(bar), threading.Event()
    try:
        if is_live:
            bar.start()
        else:
            threading.Thread(target=_write_lines, args=(bar, done), daemon=True).start()
        yield
    finally:
        _shown.reset(token)
        done.set()
        if is_live:
            bar.stop()


def report(stage: str, done: float = 0, total: float | None = None) -> None:
    """Say what is being done, and how much of it if that is known."""
    if (bar := _shown.get()) is not None:
        task = bar.tasks[0]
        task.description, task.completed, task.total = stage, done, total


def _write_lines(bar: Progress, done: threading.Event) -> None:
    started, pause, task = time.monotonic(), FIRST_LINE, bar.tasks[0]
    while not done.wait(pause):
        share = f", {task.percentage:.0f}%" if task.total else ""
        line = f"progress: {task.description}{share} ({time.monotonic() - started:.0f} s)"
        bar.console.print(line, markup=False, highlight=False)
        pause = min(2 * pause, LONGEST_SILENCE)
