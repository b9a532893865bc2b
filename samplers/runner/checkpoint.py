"""A long run's progress on disk, as a chain of files that each add the draws since the last.

A file is named by the chunk at which it starts and records the one at which it ends. It appears
in one step and holds no pickle. Its folder is named by a digest of all that decides the draws,
so no other run can resume from it.
"""

import hashlib
import json
import os
import re
import tempfile
import time
import zipfile
from collections.abc import Iterator
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from samplers.kernel import SweepKernel
from samplers.runner.chunk import CHUNK_DRAWS, Program, Recorded


class Segment(NamedTuple):
    """The state after ``step`` chunks, with the new draws and statistics and the sums so far."""

    step: int
    kernel: SweepKernel
    positions: list[Any]
    recorded: Recorded


class Checkpoints:
    """The files of one run. ``identity`` is a pytree of its data, keys, starts and lengths."""

    def __init__(
        self, root: str | os.PathLike[str], seconds: float, program: Program, identity: Any
    ) -> None:
        self.folder = Path(root) / _digest(program, identity)
        self._kernel, self._seconds = program.kernel, seconds
        self._step, self._written_at = 0, time.monotonic()

    def due(self, finished: bool) -> bool:
        """Whether it is time to write. A run that was long enough to be saved saves its end too."""
        return time.monotonic() - self._written_at >= self._seconds or (finished and self._step > 0)

    def write(self, segment: Segment) -> None:
        """Add a file."""
        grown = {
            field.name: np.asarray(value).tolist()
            for field in fields(segment.kernel)
            if (value := getattr(segment.kernel, field.name)) != getattr(self._kernel, field.name)
        }
        arrays = {"header": json.dumps({"step": segment.step, "kernel": grown})}
        arrays |= {f"position.{i}": a for i, a in enumerate(jax.tree.leaves(segment.positions))}
        for group, named in segment.recorded._asdict().items():
            arrays |= {f"{group}.{name}": array for name, array in named.items()}
        self.folder.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=self.folder, suffix=".partial", delete=False) as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]
            file.flush()
            os.fsync(file.fileno())
        os.replace(file.name, self._path())
        self._step, self._written_at = segment.step, time.monotonic()

    def read(self, like: list[Any]) -> Iterator[Segment]:
        """Yield the segments up to the first missing or damaged one; ``like`` are positions."""
        structure: Any = jax.tree.structure(like)
        while True:
            try:
                with self._path().open("rb") as file:
                    arrays = dict(np.load(file))
                header = json.loads(str(arrays["header"]))
                leaves = [arrays[f"position.{i}"] for i in range(structure.num_leaves)]
            except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile):
                return
            grown: dict[str, Any] = {
                name: tuple(value) if isinstance(value, list) else value
                for name, value in header["kernel"].items()
            }
            self._step = header["step"]
            yield Segment(
                self._step,
                replace(self._kernel, **grown),
                structure.unflatten(leaves),
                Recorded(*(_group(arrays, f"{group}.") for group in Recorded._fields)),
            )

    def _path(self) -> Path:
        return self.folder / f"{self._step:07}.npz"


def _group(arrays: dict[str, Any], prefix: str) -> dict[str, Any]:
    return {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}


def _digest(program: Program, identity: Any) -> str:
    leaves, structure = jax.tree.flatten(identity)
    words = f"{program} {structure} {CHUNK_DRAWS} {jax.__version__}"
    digest = hashlib.sha256(re.sub(r" at 0x\w+", "", words).encode())
    for leaf in map(np.asarray, leaves):
        digest.update(f"{leaf.shape} {leaf.dtype}".encode() + leaf.tobytes())
    return digest.hexdigest()[:20]
