"""Plots and the HTML page. Every plot takes Matplotlib axes, or makes some, and returns them."""

from bscc_models._lazy import lazy_exports

__getattr__, __dir__, __all__ = lazy_exports(
    __name__,
    {
        "plot_predictive_check": "chains",
        "plot_rank": "chains",
        "plot_trace": "chains",
    },
)
