"""Where and how chains run. These settings change the speed, not the posterior."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

import jax

CHAIN_METHODS = ("auto", "threads", "vectorized")


@dataclass(frozen=True)
class Execution:
    """How the runner spends the hardware.

    Parameters
    ----------
    device : {"cpu", "gpu", "tpu"}, optional
        JAX's default platform if not given.
    chain_method : {"auto", "threads", "vectorized"}
        ``"auto"`` is threads on a CPU and one vectorised program elsewhere.
    threads : int, optional
        The most chains to run at once; by default one per available core.
    """

    device: str | None = None
    chain_method: str = "auto"
    threads: int | None = None

    def devices(self) -> list[Any]:
        """Return the devices of the chosen platform."""
        try:
            return jax.devices(self.device)
        except RuntimeError as error:
            raise ValueError(
                f"JAX finds no {self.device!r} device, only {jax.default_backend()!r}. "
                "For an NVIDIA GPU install the 'cuda' extra; otherwise use device='cpu'."
            ) from error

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

    def workers(self) -> int:
        """Return how many threads may run chains."""
        if self.threads is not None:
            return self.threads
        if hasattr(os, "sched_getaffinity"):
            return len(os.sched_getaffinity(0))
        return os.cpu_count() or 1


_current: ContextVar[Execution | None] = ContextVar("execution", default=None)


def current_execution() -> Execution:
    """Return the settings in force."""
    return _current.get() or Execution()


@contextmanager
def execution(**settings: Any) -> Iterator[Execution]:
    """Change the fields of :class:`Execution` for every run inside the block."""
    chosen = replace(current_execution(), **settings)
    chosen.devices()
    chosen.method()
    token = _current.set(chosen)
    try:
        yield chosen
    finally:
        _current.reset(token)
