"""Clusters, regions and segments with honest uncertainty.

Names are imported on first use, so that importing the package loads neither JAX nor pandas.
"""

from bscc_models._lazy import lazy_exports

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_exports(
    __name__,
    {
        "ConvergenceWarning": "errors",
        "Graph": "graphs.graph",
        "InputError": "errors",
        "InputWarning": "errors",
        "NumericalError": "errors",
        "compare": "posterior.compare",
        "load": "io.store",
        "read_table": "io.table",
    },
)
