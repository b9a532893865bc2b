"""The choice of device, chain method and checkpoint folder, for every fit inside a block."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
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
        ``chain_method``, ``threads``, ``memory``, ``checkpoint`` and ``checkpoint_seconds``, as in
        ``samplers.runner.execution.Execution``.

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
