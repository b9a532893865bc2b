"""The chains of one problem between chunks: where they stand and what they have recorded."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from samplers.errors import NumericalError
from samplers.kernel import SweepKernel
from samplers.runner import chunk
from samplers.runner.checkpoint import Checkpoints, Segment
from samplers.runner.chunk import CHUNK_DRAWS, Program, Recorded, Schedule, fingerprint
from samplers.runner.execution import current_execution

start_chain = chunk.outermost(chunk.start_chain)


class Chains(NamedTuple):
    """The result of a run, in NumPy.

    Attributes
    ----------
    draws, stats : dict of arrays, each (chain, draw, ...)
    means : dict of arrays, each (chain, ...)
        Each chain's mean of the sites named in ``average``.
    positions : list
        Each chain's last position; pass it as ``starts`` to go on.
    """

    draws: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]
    means: dict[str, np.ndarray]
    positions: list[Any]


class Run:
    """One call of ``run_chains``, whose arguments it takes. It resumes from a checkpoint if it can.

    With ``first_iteration`` and ``starts`` it goes on from a run that made so many sweeps.

    Attributes
    ----------
    step : int
        How many chunks are done.
    error : Exception or None
        What stopped the run.
    settings : Execution
        Those in force, or threads on a CPU if the kernel needs them.
    """

    def __init__(
        self,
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
        first_iteration: int = 0,
    ) -> None:
        if min(num_chains, thinning) < 1 or num_warmup < 0 or num_samples < thinning:
            raise ValueError(
                "A run needs num_chains ≥ 1, num_warmup ≥ 0 and num_samples ≥ thinning ≥ 1; "
                f"got {num_chains}, {num_warmup}, {num_samples} and {thinning}."
            )
        if starts is not None and len(starts) != num_chains:
            raise ValueError(f"starts has {len(starts)} positions for {num_chains} chains.")
        self.num_draws = num_samples // thinning
        self.schedules = _Schedules(num_warmup, self.num_draws, thinning, first_iteration)
        self.keys = [_chain_key(seed, chain) for chain in range(num_chains)]
        self.step, self._rows, self._saved_rows = 0, 0, 0
        self.error: Exception | None = None
        self._recorded = Recorded({}, {}, {})
        settings = self.settings = current_execution().suited_to(kernel, problem)
        with settings.placed():
            self.problem = jax.device_put(on_host(problem))

        def begin(kernel: SweepKernel) -> tuple[Program, list[Any], Checkpoints | None]:
            program = Program(kernel, None if keep is None else tuple(keep), tuple(average))
            with settings.placed():
                fresh = (start_chain(kernel, key, self.problem) for key in self.keys)
                positions = on_host(list(fresh if starts is None else starts))
            if settings.checkpoint is None:
                return program, positions, None
            identity = (self.problem, self.keys, positions, num_warmup, num_samples, thinning)
            identity += (first_iteration,) * bool(first_iteration)  # type: ignore[assignment]
            first = self.keys[0], positions[0], self.problem, self.schedule
            files = Checkpoints(
                settings.checkpoint,
                settings.checkpoint_seconds,
                program,
                identity,
                partial(fingerprint, program, *first),
            )
            return program, positions, files

        preferred, *others = _forms(kernel, problem, settings.sweeps())
        self.program, self.positions, self._checkpoints = begin(preferred)
        if others and self._checkpoints is not None and self._checkpoints.are_elsewhere:
            program, positions, files = begin(others[0])
            if files is not None and files.exist:  # chains go on with the sweep that began them
                self.program, self.positions, self._checkpoints = program, positions, files
        self._shapes = _shapes((self.problem, self.positions[0]))
        if self._checkpoints is not None:
            self._resume(self._checkpoints)

    @property
    def finished(self) -> bool:
        """Whether the run has made all its sweeps, or failed."""
        return self.error is not None or self.step == len(self.schedules)

    @property
    def schedule(self) -> Schedule:
        """The next chunk."""
        return self.schedules[self.step]

    @property
    def kind(self) -> Hashable:
        """Equal for runs that share a compiled program."""
        return self.program, self._shapes

    def kept_bytes(self) -> int:
        """Return the size that the finished run's draws and means will have."""
        program = self.program
        with jax.enable_x64(True):
            sites = jax.eval_shape(program.kernel.sites, self.positions[0], self.problem)
        kept = program.kept(sites)
        copies = dict.fromkeys(program.average, 1) | dict.fromkeys(kept, self.num_draws)
        sizes = (n * sites[name].size * sites[name].dtype.itemsize for name, n in copies.items())
        return len(self.keys) * sum(sizes)

    def accept(self, results: Sequence[tuple[Any, Recorded]]) -> None:
        """Take each chain's next chunk, or make room to redo it if any chain outgrew the kernel."""
        after = [position for position, _ in results]
        if (roomier := _grown(self.program.kernel, self.positions, after)) is not None:
            self._move(*roomier)
            return
        schedule = self.schedule
        used = [_used_rows(each, schedule, chain) for chain, (_, each) in enumerate(results)]
        if not schedule.warming:
            draws, stats, sums = stack(used)
            self._append(draws, stats)
            totals = self._recorded.sums
            for name, more in sums.items():
                totals[name] = _padded(totals.get(name), more.shape, more.dtype) + more
        self.positions, self.step = after, self.step + 1
        if self._checkpoints is not None and self._checkpoints.due(self.step, self.finished):
            self._checkpoints.write(self._unsaved())
            self._saved_rows = self._rows
            self._resume(self._checkpoints)  # what was written may have vouched for later files

    def result(self) -> Chains:
        """Return the chains, or raise what stopped them."""
        if self.error is not None:
            raise self.error
        draws, stats, sums = self._recorded
        means = {name: total / self.num_draws for name, total in sums.items()}
        return Chains(draws, stats, means, self.positions)  # type: ignore[arg-type]

    def _move(self, kernel: SweepKernel, positions: list[Any]) -> None:
        self.program, self.positions = replace(self.program, kernel=kernel), on_host(positions)
        self._shapes = _shapes((self.problem, self.positions[0]))

    def _append(self, draws: dict[str, Any], stats: dict[str, Any]) -> None:
        """Store more (chain, row, ...) rows. Those from before the kernel grew get zeros."""
        first = self._rows
        for kept, new in ((self._recorded.draws, draws), (self._recorded.stats, stats)):
            for name, rows in new.items():
                shape = (len(rows), self.num_draws, *rows.shape[2:])
                whole = kept[name] = _padded(kept.get(name), shape, rows.dtype)
                self._rows = first + rows.shape[1]
                whole[:, first : self._rows] = rows

    def _unsaved(self) -> Segment:
        draws, stats, sums = self._recorded
        draws, stats = jax.tree.map(lambda a: a[:, self._saved_rows : self._rows], (draws, stats))
        return Segment(self.step, self.program.kernel, self.positions, Recorded(draws, stats, sums))

    def _resume(self, checkpoints: Checkpoints) -> None:
        for segment in checkpoints.read(self.positions):
            self._move(segment.kernel, segment.positions)
            self._append(segment.recorded.draws, segment.recorded.stats)
            self._recorded.sums.update(segment.recorded.sums)
            self.step, self._saved_rows = segment.step, self._rows


def on_host(tree: Any) -> Any:
    """Convert to NumPy, which also drops the weak types that would make JAX compile again."""
    return jax.tree.map(np.asarray, tree)


def stack(trees: Sequence[Any]) -> Any:
    """Join like pytrees along a new first axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


class _Schedules:
    """The chunks of a run, each made when it is asked for, since there may be billions."""

    def __init__(self, num_warmup: int, num_draws: int, thinning: int, first: int = 0) -> None:
        self._warmup = range(first, first + num_warmup, CHUNK_DRAWS)
        self._draws = range(0, num_draws, CHUNK_DRAWS)
        self._thinning = thinning

    def __len__(self) -> int:
        return len(self._warmup) + len(self._draws)

    def __getitem__(self, step: int) -> Schedule:
        step = range(len(self))[step]
        if step < len(self._warmup):
            first = self._warmup[step]
            return Schedule(first, min(CHUNK_DRAWS, self._warmup.stop - first), 1, True)
        first = self._draws[step - len(self._warmup)]
        draws = min(CHUNK_DRAWS, self._draws.stop - first)
        return Schedule(self._warmup.stop + first * self._thinning, draws, self._thinning, False)


def _forms(kernel: SweepKernel, problem: Any, sweeps: Sequence[str]) -> list[SweepKernel]:
    """Return the kernel in each of the sweeps, as far as it has another."""
    if (whole := kernel.as_arrays(problem)) is kernel:
        return [kernel]
    return [whole if sweep == "array" else kernel for sweep in sweeps]


def _chain_key(seed: int, chain: int) -> np.ndarray:
    return np.random.SeedSequence(seed, spawn_key=(chain,)).generate_state(2)


def _shapes(tree: Any) -> Hashable:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


def _padded(array: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    """Return the array, or None, filled up to the shape with zeros."""
    if array is not None and array.shape == shape:
        return array
    whole = np.zeros(shape, dtype)
    if array is not None:
        whole[tuple(map(slice, array.shape))] = array
    return whole


def _grown(
    kernel: SweepKernel, before: list[Any], after: list[Any]
) -> tuple[SweepKernel, list[Any]] | None:
    """If any chain outgrew the kernel, enlarge them all, so that they keep one shape.

    ``grow`` decides on its second argument alone, so the full chain's end serves to pad each start.
    """
    for start, end in zip(before, after, strict=True):
        if (roomier := kernel.grow(start, end)) is not None:
            padded = (kernel.grow(position, end) for position in before)
            return roomier[0], [each[1] for each in padded if each is not None]
    return None


def _used_rows(recorded: Recorded, schedule: Schedule, chain: int) -> Recorded:
    """Trim a chunk's buffers, and stop the run at the first NaN."""
    draws, stats = jax.tree.map(lambda a: a[: schedule.draws], (recorded.draws, recorded.stats))
    broken = [
        (int(np.isnan(rows).reshape(schedule.draws, -1).any(axis=1).argmax()), name)
        for name, rows in draws.items()
        if np.isnan(rows).any()
    ] or [(schedule.draws - 1, name) for name, a in recorded.sums.items() if np.isnan(a).any()]
    if broken:
        row, name = min(broken)
        raise NumericalError(
            f"The block {name!r} of chain {chain} was NaN by iteration "
            f"{schedule.iteration + (row + 1) * schedule.thinning}. "
            "Rescale the data, or use less extreme hyperparameters."
        )
    return Recorded(draws, stats, recorded.sums)
