"""NumPyro MCMC kernels in pure JAX, and the runner that drives their chains.

Names are imported on first use, so that ``samplers.errors`` can be had without loading JAX.
"""

from importlib import import_module
from typing import Any

_HOMES = {
    "ConvexClusteringGibbs": "clustering",
    "DirichletLaplace": "scales",
    "DoublePareto": "scales",
    "Horseshoe": "scales",
    "Laplace": "scales",
    "NEG": "scales",
    "NUTSKernel": "nuts",
    "NetworkGibbs": "network",
    "SweepKernel": "kernel",
    "TLoHoKernel": "tloho",
    "run_batch": "runner",
    "run_chains": "runner",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
