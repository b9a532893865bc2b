"""The estimators that a config can name, and how each is given a `Dataset`."""

import dataclasses
import inspect
from collections.abc import Mapping
from importlib import import_module
from typing import Any, Self

from sklearn.base import BaseEstimator

import bscc_models
from bscc_models._wording import suggestion
from bscc_models.batch.grids import check_names
from bscc_models.errors import InputError
from bscc_models.studies.datasets import Dataset
from bscc_models.studies.metrics import Answer, answer_of
from bscc_models.studies.segmentation import Purchases
from bscc_models.validation import check_choice
from samplers.scales import PRIORS

_TRUSTED = ("bscc_models", "samplers", "sklearn")


class DengMethod(BaseEstimator):
    """One of the slides' methods M1 to M6. It takes a whole `Dataset`, since M1 is told the truth.

    ``n_neighbors`` and ``scoring`` go to the classifier of M4 to M6, and default to the slides'.
    """

    def __init__(
        self,
        method: str = "M6",
        n_neighbors: int = 5,
        scoring: str = "auc",
        random_state: int = 0,
    ) -> None:
        self.method = method
        self.n_neighbors = n_neighbors
        self.scoring = scoring
        self.random_state = random_state

    def fit(self, data: Dataset) -> Self:
        """Fit to a replicate of the simulator "purchases", and keep ``answer_``."""
        from bscc_models.studies.segment_methods import run_method

        if data.labels is None or data.test_labels is None or data.coef is None:
            raise InputError("DengMethod needs the simulator 'purchases'.")
        train = Purchases(data.X, data.y, data.labels, data.coef)
        test = Purchases(data.X_test, data.y_test, data.test_labels, data.coef[:0])
        settings: dict[str, Any] = {"n_neighbors": self.n_neighbors, "scoring": self.scoring}
        found = run_method(self.method, train, test, self.random_state, **settings)
        self.answer_ = found.answer()
        return self


def foreign_module(name: str) -> str | None:
    """Return the module that a model's name would import, unless it is ours or scikit-learn's."""
    module = name.rpartition(".")[0]
    package, *inside = module.split(".")
    # A __main__ is a program, and scikit-learn's externals import other libraries.
    plain = not any(part.startswith("__") or part == "externals" for part in inside)
    return None if not module or (package in _TRUSTED and plain) else module


def find_model(name: str) -> Any:
    """Return one of our estimators by name, or any scikit-learn estimator by its import path."""
    module, _, attribute = name.rpartition(".")
    if module:
        try:
            home = import_module(module)
        except (ImportError, TypeError) as error:
            raise InputError(f"The model {name!r} cannot be imported: {error}.") from None
        found, known = getattr(home, attribute, None), dir(home)
    else:
        known = [*bscc_models.__all__, "DengMethod"]
        found = DengMethod if name == "DengMethod" else getattr(bscc_models, name, None)
    if not (isinstance(found, type) and issubclass(found, BaseEstimator)):
        hint = suggestion(attribute, set(known) - {attribute})
        hint = hint or " Name one of ours, or give an import path such as 'sklearn.cluster.KMeans'."
        raise InputError(f"{name!r} is not an estimator.{hint}")
    return found


def build(model: str, arguments: Mapping[str, Any]) -> Any:
    """Make an estimator. "none" is None, and ``prior.rate`` is a field of the named prior."""
    kind = find_model(model)
    known = inspect.signature(kind).parameters
    check_names([name.partition(".")[0] for name in arguments], known, kind.__name__)
    plain = {name: None if value == "none" else value for name, value in arguments.items()}
    dotted: dict[str, dict[str, Any]] = {}
    for name in [name for name in plain if "." in name]:
        head, _, field = name.partition(".")
        dotted.setdefault(head, {})[field] = plain.pop(name)
    for head, given in dotted.items():
        if not head.endswith("prior"):
            plain[head] = given
            continue
        name = given.pop("name", plain.get(head, known[head].default))
        prior: Any = PRIORS[check_choice(head, name, PRIORS)]
        check_names(given, [field.name for field in dataclasses.fields(prior)], prior.__name__)
        if wrong := [k for k, value in given.items() if type(value) not in (int, float)]:
            raise InputError(f"{head}.{wrong[0]} must be a number, not {given[wrong[0]]!r}.")
        plain[head] = prior(**{field: float(value) for field, value in given.items()})
    try:
        return kind(**plain)
    except TypeError as error:
        raise InputError(f"{kind.__name__} needs more params: {error}.") from None


def fit_to(model: Any, data: Dataset, seed: int) -> Answer:
    """Fit with this seed, and on the data's graph unless the model was given another."""
    arguments = model.get_params(deep=False)
    offered: dict[str, Any] = {"random_state": seed} if "random_state" in arguments else {}
    for name in ("graph", "coordinates"):
        if name in arguments and arguments[name] is None and data.graph is not None:
            offered[name] = data.graph
    model.set_params(**offered)
    if isinstance(model, DengMethod):
        return model.fit(data).answer_
    if next(iter(inspect.signature(model.fit).parameters)) == "y":
        model.fit(data.y)
    else:
        model.fit(data.X, data.y)
    return answer_of(model, data)
