"""Plots and the HTML page. Every plot takes Matplotlib axes, or makes some, and returns them."""

from bscc_models._lazy import lazy_exports

__getattr__, __dir__, __all__ = lazy_exports(
    __name__,
    {
        "plot_cluster_path": "cluster_plots",
        "plot_cluster_profiles": "cluster_plots",
        "plot_clusters": "cluster_plots",
        "plot_co_clustering": "cluster_plots",
        "plot_feature_relevance": "cluster_plots",
        "plot_predictive_check": "chains",
        "plot_rank": "chains",
        "plot_trace": "chains",
    },
)
