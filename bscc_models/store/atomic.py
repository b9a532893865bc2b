"""Writes that happen wholly or not at all."""

import errno
import os
import secrets
import shutil
import signal
import sys
import threading
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from bscc_models._wording import listing
from bscc_models.errors import PartlyReplacedError

STAGING_PREFIX = ".bscc-partial-"


def write_file(path: str | Path, content: bytes) -> Path:
    """Put ``content`` at ``path``, leaving whatever was there intact if anything goes wrong."""
    path = Path(path)
    target = path.resolve()
    with staging(target.parent) as folder:
        write_through(folder / target.name, content)
        _move(folder / target.name, target)
    return path


def write_files(folder: Path, files: Mapping[str, bytes], stale: Collection[str] = ()) -> None:
    """Remove the ``stale`` files of a folder and put in ``files``, in order, or change nothing."""
    is_new = not folder.exists()
    with staging(folder.parent if is_new else folder) as stage:
        new, old = stage / "new", stage / "old"
        new.mkdir()
        for name, content in files.items():
            write_through(new / name, content)
        if is_new:
            os.rename(new, folder)
            return
        old.mkdir()
        names = [*sorted(name for name in stale if os.path.lexists(folder / name)), *files]
        for name in names:
            _keep(folder / name, old / name)
        changed: list[str] = []
        with uninterrupted():
            try:
                for name in names:
                    _move(new / name if name in files else None, folder / name)
                    changed.append(name)
            except BaseException as error:
                _roll_back(folder, old, changed, error)
                raise


def _keep(path: Path, copy: Path) -> None:
    """Give a file, if it is there, a second name. It stays in place, so a kill cannot lose it."""
    if os.path.lexists(path):
        try:
            os.link(path, copy, follow_symlinks=False)
        except (OSError, NotImplementedError):  # FAT and many network drives have no hard links
            shutil.copy2(path, copy, follow_symlinks=False)


def _move(source: Path | None, target: Path) -> None:
    """Replace the target, or with no source remove it. An error names the user's file."""
    try:
        if source is None:
            target.unlink(missing_ok=True)
        else:
            os.replace(source, target)
    except OSError as error:
        reason = error.strerror or str(error)
        if isinstance(error, PermissionError) or error.errno == errno.EBUSY:
            reason = f"{reason.rstrip('.')}. If another program has the file open, close it"
        raise type(error)(error.errno, reason, str(target)) from error


def _roll_back(folder: Path, old: Path, changed: list[str], cause: BaseException) -> None:
    stuck = []
    for name in reversed(changed):
        try:
            _move(old / name if os.path.lexists(old / name) else None, folder / name)
        except OSError:
            stuck.append(name)
    if stuck:
        rescued = folder / f"earlier-results-{secrets.token_hex(3)}"
        try:
            os.rename(old, rescued)
        except OSError:
            rescued = old
        raise PartlyReplacedError(
            f"The results in {folder} could not be replaced ({cause}), and {listing(stuck)} could "
            f"not be put back as before. The earlier files are in {rescued}."
        ) from cause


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
    folder = parent / f"{STAGING_PREFIX}{secrets.token_hex(8)}"
    folder.mkdir()  # mkdtemp makes a private folder, whose files on Windows stay private
    try:
        yield folder
    finally:
        if not (isinstance(sys.exception(), PartlyReplacedError) and (folder / "old").exists()):
            shutil.rmtree(folder, ignore_errors=True)  # else it has the only copy of a result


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
