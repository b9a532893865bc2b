"""Writes that happen wholly or not at all."""

import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

STAGING_PREFIX = ".bscc-partial-"


def write_file(path: str | Path, content: bytes) -> Path:
    """Put ``content`` at ``path``, leaving whatever was there intact if anything goes wrong."""
    path = Path(path)
    target = path.resolve()
    with staging(target.parent) as folder:
        write_through(folder / target.name, content)
        os.replace(folder / target.name, target)
    return path


def write_through(path: Path, content: bytes) -> None:
    """Write a file and wait for the disk, so that a full one fails here and not later."""
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


@contextmanager
def staging(parent: Path) -> Iterator[Path]:
    """Give a temporary folder inside ``parent``, from which a file moves in one step."""
    parent.mkdir(parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(prefix=STAGING_PREFIX, dir=parent))
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and a request to terminate until the block has ended."""
    if threading.current_thread() is not threading.main_thread():
        yield  # Python delivers signals to the main thread only
        return
    received: list[int] = []
    handlers = {
        kind: signal.signal(kind, lambda number, _: received.append(number))
        for kind in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield
    finally:
        for kind, handler in handlers.items():
            signal.signal(kind, handler)
        for number in received:
            signal.raise_signal(number)
