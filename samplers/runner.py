"""The one chain runner: compiled chunks, side by side, with progress between them."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from rich.console import Console
from rich.progress import Progress
from threadpoolctl import threadpool_limits

from samplers.chunk import (
    CHUNK_DRAWS,
    Program,
    Recorded,
    Schedule,
    advance_batch,
    advance_chain,
    start_chain,
)
from samplers.errors import NumericalError
from samplers.execution import Execution, current_execution
from samplers.kernel import SweepKernel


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


def run_chains(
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
    progress_bar: bool = False,
) -> Chains:
    """Run chains in float64. The same seed gives the same draws.

    Parameters
    ----------
    num_warmup, num_samples, thinning : int
        As in NumPyro, the first two count sweeps and ``num_samples // thinning`` draws are kept.
    keep : sequence of str, optional
        The sites to store draw by draw; by default all that are not averaged.
    average : sequence of str
        Sites of which only the mean is wanted, because they are large.
    starts : sequence, optional
        One position per chain, in place of ``kernel.start``.
    """
    if min(num_chains, thinning) < 1 or num_warmup < 0 or num_samples < thinning:
        raise ValueError(
            "A run needs num_chains ≥ 1, num_warmup ≥ 0 and num_samples ≥ thinning ≥ 1; "
            f"got {num_chains}, {num_warmup}, {num_samples} and {thinning}."
        )
    program = Program(kernel, None if keep is None else tuple(keep), tuple(average))
    settings = current_execution()
    schedules = list(_schedules(num_warmup, num_samples // thinning, thinning))
    chunks: list[list[Recorded]] = []
    with (
        _on_device(settings),
        threadpool_limits(1 if num_chains > 1 else None, "blas"),
        ThreadPoolExecutor(min(num_chains, settings.workers())) as pool,
        _progress(progress_bar, num_warmup + num_samples) as show,
    ):
        problem = jax.device_put(_on_host(problem))
        keys = [_chain_key(seed, chain) for chain in range(num_chains)]
        if starts is None:
            starts = [start_chain(kernel, key, problem) for key in keys]
        positions = _on_host(list(starts))
        for schedule in schedules:
            while True:
                after, recorded = _advance(
                    pool, settings, program, keys, positions, problem, schedule
                )
                roomier = _grown(program.kernel, positions, after)
                if roomier is None:
                    break
                program, positions = replace(program, kernel=roomier[0]), _on_host(roomier[1])
            positions = after
            recorded = [_used_rows(one, schedule, chain) for chain, one in enumerate(recorded)]
            if not schedule.warming:
                chunks.append(recorded)
            show(schedule)
    return _collect(chunks, positions, num_samples // thinning)


def _schedules(num_warmup: int, num_draws: int, thinning: int) -> Iterator[Schedule]:
    for first in range(0, num_warmup, CHUNK_DRAWS):
        yield Schedule(first, min(CHUNK_DRAWS, num_warmup - first), 1, True)
    for first in range(0, num_draws, CHUNK_DRAWS):
        draws = min(CHUNK_DRAWS, num_draws - first)
        yield Schedule(num_warmup + first * thinning, draws, thinning, False)


def _chain_key(seed: int, chain: int) -> np.ndarray:
    return np.random.SeedSequence(seed, spawn_key=(chain,)).generate_state(2)


def _on_host(tree: Any) -> Any:
    """Convert to NumPy, which also drops the weak types that would make JAX compile again."""
    return jax.tree.map(np.asarray, tree)


@contextmanager
def _on_device(settings: Execution) -> Iterator[None]:
    """Both settings are per thread, so each worker enters this too."""
    with jax.enable_x64(True), jax.default_device(settings.devices()[0]):
        yield


def _advance(
    pool: ThreadPoolExecutor,
    settings: Execution,
    program: Program,
    keys: list[np.ndarray],
    positions: list[Any],
    problem: Any,
    schedule: Schedule,
) -> tuple[list[Any], list[Recorded]]:
    """Run one chunk of every chain."""

    def one_chain(key: np.ndarray, position: Any) -> tuple[Any, Recorded]:
        with _on_device(settings):
            return _on_host(advance_chain(program, key, position, problem, schedule))

    if settings.method() == "threads":
        results = list(pool.map(one_chain, keys, positions))
    else:
        stacked = (_stack(each) for each in (keys, positions, [problem] * len(keys)))
        batch = _on_host(advance_batch(program, *stacked, schedule))
        results = [jax.tree.map(lambda a, i=i: a[i], batch) for i in range(len(keys))]
    return [position for position, _ in results], [recorded for _, recorded in results]


def _stack(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _grown(
    kernel: SweepKernel, before: list[Any], after: list[Any]
) -> tuple[SweepKernel, list[Any]] | None:
    """If any chain outgrew the kernel, enlarge them all, so that they keep one shape."""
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


def _collect(chunks: list[list[Recorded]], positions: list[Any], num_draws: int) -> Chains:
    def joined(*parts: np.ndarray) -> np.ndarray:
        """Join chunks; those from before the kernel grew are padded with zeros."""
        whole = np.zeros((len(positions), num_draws, *parts[-1].shape[2:]), parts[-1].dtype)
        for index, part in enumerate(parts):
            rows = slice(index * CHUNK_DRAWS, index * CHUNK_DRAWS + part.shape[1])
            whole[:, rows, *(slice(size) for size in part.shape[2:])] = part
        return whole

    for index, chunk in enumerate(chunks):
        chunks[index] = _stack(chunk)
    draws, stats, sums = zip(*chunks, strict=True)
    means = jax.tree.map(lambda *totals: sum(totals) / num_draws, *sums)
    return Chains(jax.tree.map(joined, *draws), jax.tree.map(joined, *stats), means, positions)


@contextmanager
def _progress(visible: bool, total: int) -> Iterator[Callable[[Schedule], None]]:
    if not visible:
        yield lambda schedule: None
        return
    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("compiling", total=total)
        yield lambda schedule: bar.update(
            task,
            advance=schedule.draws * schedule.thinning,
            description="warming up" if schedule.warming else "sampling",
        )
