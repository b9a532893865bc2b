"""The choice of device, chain method and checkpoint folder, for every fit inside a block."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from numbers import Integral
from typing import Any

import jax

from bscc_models.errors import InputError
from samplers.runner import execution as runner


@contextmanager
def execution(device: str | None = None, **settings: Any) -> Iterator[runner.Execution]:
    """Choose where and how the fits inside the block run. The posterior is the same.

    Parameters
    ----------
    device : str, optional
        "cpu", "gpu", "gpu:1" or "tpu". An absent device is an `InputError`, never a fall-back.
    **settings
        ``chain_method``, ``sweep``, ``threads``, ``memory``, ``checkpoint`` and
        ``checkpoint_seconds``, as in ``samplers.runner.execution.Execution``.

    Examples
    --------
    >>> with execution("cpu", chain_method="vectorized") as settings:
    ...     settings.devices()[0].platform
    'cpu'
    """
    if device is not None:
        settings["device"] = device
    with ExitStack() as stack:
        try:
            chosen = stack.enter_context(runner.execution(**settings))
        except ValueError as error:
            raise InputError(str(error)) from None
        if device is not None:
            stack.enter_context(jax.default_device(chosen.devices()[0]))
        yield chosen


def check_jobs(n_jobs: Any) -> int | None:
    """Return ``n_jobs`` if scikit-learn would take it: None, or a whole number other than 0."""
    if n_jobs is None:
        return None
    if isinstance(n_jobs, Integral) and not isinstance(n_jobs, bool) and n_jobs != 0:
        return int(n_jobs)
    raise InputError(
        f"The number of jobs must be a whole number of at least 1, or -1 for one a core, not "
        f"{n_jobs!r}."
    )
