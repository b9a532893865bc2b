"""Plots and the HTML page. Every plot takes Matplotlib axes, or makes some, and returns them."""

from samplers.lazy import lazy_exports

__getattr__, __dir__, __all__ = lazy_exports(
    __name__,
    {
        "plot_boundaries": "signal_plots",
        "plot_calibration": "segment_plots",
        "plot_cluster_count": "signal_plots",
        "plot_cluster_path": "cluster_plots",
        "plot_cluster_profiles": "cluster_plots",
        "plot_clusters": "cluster_plots",
        "plot_co_clustering": "cluster_plots",
        "plot_cross_validation": "segment_plots",
        "plot_dendrogram": "dendrogram",
        "plot_feature_relevance": "cluster_plots",
        "plot_fused_lasso": "fused_lasso",
        "plot_predictive_check": "chains",
        "plot_rank": "chains",
        "plot_regions": "signal_plots",
        "plot_roc": "segment_plots",
        "plot_segment_coefficients": "segment_plots",
        "plot_segments": "segment_plots",
        "plot_signal": "signal_plots",
        "plot_signs": "signal_plots",
        "plot_trace": "chains",
    },
)
