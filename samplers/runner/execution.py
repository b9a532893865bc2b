"""Where and how chains run. These settings change the speed, not the posterior."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import cache
from numbers import Integral
from typing import Any

import jax

from samplers.errors import DeviceWarning
from samplers.kernel import SweepKernel
from samplers.limits import available_memory, cores_for

CHAIN_METHODS = ("auto", "threads", "vectorized", "sharded")
SWEEPS = ("auto", "scalar", "array")
PLATFORMS = ("cpu", "gpu", "cuda", "rocm", "tpu")
_USABLE_MEMORY = 0.5  # of what is free, since the sizes set against it are estimates


@dataclass(frozen=True)
class Execution:
    """How the runner spends the hardware.

    Parameters
    ----------
    device : str, optional
        ``"cpu"``, ``"gpu"`` or ``"tpu"``, or one device of several, as in ``"gpu:1"``. By default
        JAX's own choice, which follows ``jax.default_device``.
    chain_method : {"auto", "threads", "vectorized", "sharded"}
        One chain a thread; all chains in one program; or that program spread over all the
        platform's devices. ``"auto"`` is threads on a CPU and vectorised elsewhere.
    threads : int, optional
        The most chains to run at once; by default, or with -1, one per available core.
    memory : float, optional
        The bytes that a batch may take; by default half of what is free.
    checkpoint : path, optional
        A folder in which long runs save their progress, and from which the same run resumes.
    checkpoint_seconds : float
        The time between checkpoints. A shorter run writes none.
    sweep : {"auto", "scalar", "array"}
        For a kernel that has both: scalar loops, or whole-array steps. They make different draws
        from one posterior. ``"auto"`` is scalar only for threads on a CPU, where a kernel
        without whole-array steps runs whatever the device, unless this is ``"scalar"``.
    """

    device: str | None = None
    chain_method: str = "auto"
    threads: int | None = None
    memory: float | None = None
    checkpoint: str | os.PathLike[str] | None = None
    checkpoint_seconds: float = 60.0
    sweep: str = "auto"
    # JAX's default device belongs to a thread, so the caller's goes to other threads in here.
    _jax_default: Any = field(default=None, repr=False, compare=False)

    def devices(self) -> list[Any]:
        """Return the devices of the chosen platform, the default first, or the one named."""
        if self.device is None:
            default = self._jax_default or jax.default_device.value
            platform = getattr(default, "platform", default)
            return sorted(jax.devices(platform), key=lambda device: device != default)
        platform, colon, number = str(self.device).partition(":")
        if platform not in PLATFORMS or (colon and not number.isdecimal()):
            raise ValueError(f"Unknown device {self.device!r}. Choose cpu, gpu, gpu:N or tpu.")
        try:
            found = jax.devices(platform)
        except RuntimeError as error:
            raise ValueError(
                f"JAX finds no {platform!r} device, only {jax.default_backend()!r}. "
                "For an NVIDIA GPU install the 'cuda' extra; otherwise use device='cpu'."
            ) from error
        if colon and int(number) >= len(found):
            raise ValueError(
                f"JAX finds no {self.device!r} device: the last is '{platform}:{len(found) - 1}'."
            )
        return [found[int(number)]] if colon else found

    def method(self) -> str:
        """Return the chain method, with ``"auto"`` settled."""
        if self.chain_method not in CHAIN_METHODS:
            raise ValueError(
                f"Unknown chain_method {self.chain_method!r}. "
                f"Choose one of {', '.join(CHAIN_METHODS)}."
            )
        if self.chain_method != "auto":
            return self.chain_method
        return "threads" if self.devices()[0].platform == "cpu" else "vectorized"

    def sweeps(self) -> tuple[str, ...]:
        """Return the sweep that a new run takes, and then any that a saved one may go on with."""
        if self.sweep not in SWEEPS:
            raise ValueError(f"Unknown sweep {self.sweep!r}. Choose one of {', '.join(SWEEPS)}.")
        if self.sweep != "auto":
            return (self.sweep,)
        suits_loops = self.method() == "threads" and self.devices()[0].platform == "cpu"
        return ("scalar", "array") if suits_loops else ("array", "scalar")

    def suited_to(self, kernel: SweepKernel, problem: Any) -> "Execution":
        """Return these settings, or threads on a CPU for a kernel that needs them.

        That is logged, or warned of if the user chose otherwise. ``sweep="scalar"`` insists.
        """
        platform = self.devices()[0].platform
        if self.sweep == "scalar" or (platform == "cpu" and self.method() == "threads"):
            return self
        if (reason := kernel.as_arrays(problem).needs_cpu(problem)) is None:
            return self
        where = f"as {self.method()} chains" if platform == "cpu" else f"on the {platform}"
        message = (
            f"{type(kernel).__name__} runs on CPU threads, and not {where}, where it would be far "
            f"slower: {reason}. To insist, choose sweep='scalar'."
        )
        if self.chain_method != "auto" or self.device is not None:
            warnings.warn(message, DeviceWarning, stacklevel=2)
        else:
            _note_once(message)
        try:
            jax.devices("cpu")
        except RuntimeError:  # JAX_PLATFORMS has left it out
            return replace(self, chain_method="threads")
        return replace(self, device="cpu", chain_method="threads")

    def workers(self) -> int:
        """Return how many threads may run chains."""
        if self.threads is not None and not (isinstance(self.threads, Integral) and self.threads):
            raise ValueError(
                f"threads must be at least 1, or -1 for one a core, not {self.threads!r}."
            )
        return cores_for(self.threads)

    def host_bytes(self) -> float:
        """Return the memory that the kept draws of a batch may take."""
        return self.memory or _USABLE_MEMORY * available_memory()

    def device_bytes(self) -> float:
        """Return the memory that a vectorised program may take on each device."""
        usage = self.devices()[0].memory_stats() or {}
        if self.memory or "bytes_limit" not in usage:
            return self.host_bytes()
        return _USABLE_MEMORY * (usage["bytes_limit"] - usage.get("bytes_in_use", 0))

    @contextmanager
    def placed(self) -> Iterator[None]:
        """Compute in float64 on the first device. Each thread must enter this for itself."""
        with jax.enable_x64(True), jax.default_device(self.devices()[0]):
            yield


@cache
def _note_once(message: str) -> None:
    logging.getLogger("samplers").warning(message)


_current: ContextVar[Execution | None] = ContextVar("execution", default=None)


def current_execution() -> Execution:
    """Return the settings in force. They mean the same in any other thread."""
    return replace(_current.get() or Execution(), _jax_default=jax.default_device.value)


@contextmanager
def execution(**settings: Any) -> Iterator[Execution]:
    """Change the fields of :class:`Execution` for every run inside the block."""
    chosen = replace(current_execution(), **settings)
    chosen.devices()
    chosen.method()
    chosen.sweeps()
    chosen.workers()
    token = _current.set(chosen)
    try:
        yield chosen
    finally:
        _current.reset(token)
