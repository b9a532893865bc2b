"""Loops that Numba compiles for the host."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on the first call. Sums may be reordered, but NaN and infinity keep their rules."""
    jit = partial(numba.njit, error_model="numpy", fastmath={"contract", "reassoc"}, nogil=True)
    try:
        return jit(cache=True)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache can be written to
        return jit()(function)
