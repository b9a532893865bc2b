"""Clusters, regions and segments with honest uncertainty.

Names are imported on first use, so that importing the package loads neither JAX nor pandas.
"""

from samplers.lazy import lazy_exports

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_exports(
    __name__,
    {
        "BayesianConvexClustering": "estimators.bayesian_clustering",
        "ConvergenceWarning": "errors",
        "ConvexClustering": "estimators.convex_clustering",
        "Graph": "graphs.graph",
        "GraphFusedLasso": "estimators.fused_lasso",
        "InputError": "errors",
        "InputWarning": "errors",
        "NetworkLassoClassifier": "estimators.network_lasso",
        "NetworkLassoRegressor": "estimators.network_lasso",
        "NumericalError": "errors",
        "SoftThresholdedGPRegressor": "estimators.soft_threshold",
        "TLoHoDenoiser": "estimators.tloho_denoiser",
        "TLoHoRegressor": "estimators.tloho_regressor",
        "clustering_problem": "solvers.pilot.problem",
        "compare": "posterior.compare",
        "execution": "hardware",
        "fit_many": "studies.batch.many",
        "load": "io.store",
        "optimal_prices": "pricing",
        "read_table": "io.table",
        "run_study": "studies.batch.study",
        "suggest_tau0": "estimators.tloho_base",
        "two_sample_log_bayes_factor": "posterior.bayes_factors",
    },
)
