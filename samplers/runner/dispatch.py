"""The hardware's part: one chunk of many chains, on threads or as one vectorised program."""

from collections.abc import Hashable, Iterator, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from samplers.runner import chunk
from samplers.runner.chunk import Recorded, advance_batch, advance_shards
from samplers.runner.execution import Execution
from samplers.runner.run import Run, on_host, stack

_LIVE_COPIES = 6  # of a sweep's largest array, counting the workspace of a factorisation

advance_chain = chunk.outermost(chunk.advance_chain)


class Lane(NamedTuple):
    """One chain of one run."""

    run: Run
    chain: int


class Dispatcher:
    """Advances runs of one kind. It remembers each kind's batch size, so that it compiles once."""

    def __init__(self, settings: Execution) -> None:
        self.settings, self.method = settings, settings.method()
        self._devices = settings.devices()[: None if self.method == "sharded" else 1]
        self._mesh = Mesh(np.array(self._devices), ("chains",))
        self._widths: dict[Hashable, int] = {}
        self._most: dict[Hashable, int] = {}
        self._resident: dict[tuple[Lane, ...], Any] = {}

    def advance(self, runs: Sequence[Run], pool: Executor) -> Iterator[tuple[Any, Recorded]]:
        """Yield the next chunk of each chain in turn. The runs share a kind and a schedule."""
        lanes = [Lane(run, chain) for run in runs for chain in range(len(run.keys))]
        if self.method == "threads" or runs[0].settings.method() == "threads":
            yield from (pool.map if len(lanes) > 1 else map)(self._alone, lanes)
            return
        kind = runs[0].kind
        while lanes:
            width = self._width(runs[0], kind, len(lanes))
            try:
                results = self._together(lanes[:width], width)
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error) or width == len(self._devices):
                    raise
                self._most[kind], self._widths[kind] = max(width // len(self._devices) // 2, 1), 0
                self.release()
                continue
            lanes = lanes[width:]
            yield from results

    def release(self) -> None:
        """Free the stacked problems that are kept on the device between chunks."""
        self._resident.clear()

    def _alone(self, lane: Lane) -> tuple[Any, Recorded]:
        run, chain = lane
        with run.settings.placed():
            arguments = run.keys[chain], run.positions[chain], run.problem, run.schedule
            return on_host(advance_chain(run.program, *arguments))

    def _width(self, run: Run, kind: Hashable, n_lanes: int) -> int:
        """Return the chains in one program: as many as fit, in batches of equal size."""
        if kind not in self._most:
            self._most[kind] = max(int(self.settings.device_bytes() // chain_bytes(run)), 1)
        each = -(-n_lanes // len(self._devices))
        batches = -(-each // self._most[kind])
        needed, used = -(-each // batches) * len(self._devices), self._widths.get(kind, 0)
        if 2 * used <= needed or used < needed == n_lanes:
            self._widths[kind] = needed
        return self._widths[kind]

    def _together(self, lanes: list[Lane], width: int) -> list[tuple[Any, Recorded]]:
        """Run one program. Copies of the last chain fill a short batch."""
        full = (*lanes, *lanes[-1:] * (width - len(lanes)))
        first = lanes[0].run
        advance: Any = advance_batch
        place: Any = self._devices[0]
        if self.method == "sharded":
            advance = partial(advance_shards, self._mesh)
            place = NamedSharding(self._mesh, PartitionSpec("chains"))
        with self.settings.placed():
            if full not in self._resident:
                fixed = stack([(run.keys[chain], run.problem) for run, chain in full])
                self._resident = {full: jax.device_put(fixed, place)}
            keys, problems = self._resident[full]
            positions = stack([run.positions[chain] for run, chain in full])
            batch = on_host(advance(first.program, keys, positions, problems, first.schedule))
        return [jax.tree.map(lambda a, i=i: np.array(a[i]), batch) for i in range(len(lanes))]


def chain_bytes(run: Run) -> int:
    """Estimate what one more chain adds to a vectorised program, without compiling it."""
    with jax.enable_x64(True):
        arguments = run.keys[0], run.positions[0], run.problem, run.schedule
        jaxpr = advance_chain.trace(run.program, *arguments).jaxpr.jaxpr
    ends = sum(map(_size, [*jaxpr.invars, *jaxpr.outvars]))
    return 2 * ends + _LIVE_COPIES * _largest_array(jaxpr)


def _largest_array(jaxpr: Any) -> int:
    largest = 0
    for equation in jaxpr.eqns:
        inner = [each for each in jax.tree.leaves(equation.params) if hasattr(each, "eqns")]
        largest = max(largest, *map(_size, equation.outvars), *map(_largest_array, inner), 0)
    return largest


def _size(variable: Any) -> int:
    return 8 * int(np.prod(getattr(variable.aval, "shape", ())))
