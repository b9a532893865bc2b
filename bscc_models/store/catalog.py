"""The classes that a saved model may hold, under the names that files give them.

A file never says where a class lives. When one moves or is renamed, only its value here changes.
"""

from pkgutil import resolve_name

from sklearn.base import BaseEstimator

import bscc_models

RECORDS = {
    "BayesianPath": "bscc_models.clustering.models.path:BayesianPath",
    "ConvexPath": "bscc_models.clustering.solver.path:ConvexPath",
    "Diagnostics": "bscc_models.posterior.diagnostics:Diagnostics",
    "DirichletLaplace": "samplers.scales:DirichletLaplace",
    "DoublePareto": "samplers.scales:DoublePareto",
    "Encoding": "bscc_models.estimators.encoding:Encoding",
    "Graph": "bscc_models.graphs.graph:Graph",
    "HeldOut": "bscc_models.segments.tuning:HeldOut",
    "Horseshoe": "samplers.scales:Horseshoe",
    "Laplace": "samplers.scales:Laplace",
    "NEG": "samplers.scales:NEG",
    "Pilot": "bscc_models.clustering.models.pilot:Pilot",
    "Places": "bscc_models.graphs.places:Places",
    "Space": "bscc_models.clustering.consensus.space:Space",
}


def estimator_class(name: str) -> type:
    """Return the estimator that the package exports under a name, or raise ValueError."""
    cls = getattr(bscc_models, name, None)
    if not (isinstance(cls, type) and issubclass(cls, BaseEstimator)):
        raise ValueError(f"there is no estimator {name!r}")
    return cls


def record_class(name: str) -> type:
    """Return the named tuple or dataclass that files call by a name, or raise ValueError."""
    if name not in RECORDS:
        raise ValueError(f"{name} is not one of the project's records")
    return resolve_name(RECORDS[name])


def record_name(cls: type) -> str | None:
    """Return what files call a class, if they may hold it."""
    names = (name for name, path in RECORDS.items() if path.endswith(f":{cls.__name__}"))
    return next((name for name in names if record_class(name) is cls), None)
