"""``fit_many``: one estimator over data sets and a grid, with the chains of all fits batched."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from sklearn.base import clone
from sklearn.model_selection import ParameterGrid

from bscc_models._wording import suggestion
from bscc_models.batch.identity import seed_of
from bscc_models.errors import InputError
from bscc_models.hardware import check_jobs, execution
from bscc_models.validation import check_integer
from samplers.runner.gather import MOST_TASKS, gather


class Fitted(NamedTuple):
    """One fit: its data set's position, its grid point, and the model or what stopped it."""

    data: int
    params: dict[str, Any]
    model: Any
    error: BaseException | None


def fit_many(
    estimator: Any,
    datasets: Sequence[Any],
    grid: Mapping[str, Sequence[Any]] | Sequence[Mapping[str, Sequence[Any]]] | None = None,
    *,
    seed: int = 0,
    device: str | None = None,
    n_jobs: int | None = None,
    **settings: Any,
) -> list[Fitted]:
    """Fit a copy of the estimator to each data set at each point of a grid.

    Fits of one shape compile once. On a GPU their chains run as one vectorised program, sized to
    memory; on a CPU they are spread over the cores. A fit that fails does not stop the others.

    Parameters
    ----------
    datasets : list
        Each item is the argument of ``fit``, or a tuple of its arguments such as ``(X, y)``.
    grid : dict of lists, or list of such dicts, optional
        As for scikit-learn's ``GridSearchCV``.
    seed : int
        Where ``random_state`` is None, a fit's own seed comes from this, its data set's position
        and its grid point.
    n_jobs : int, optional
        scikit-learn's name for the setting ``threads``; -1 is one a core, as is the default.
    device, **settings
        As for `execution`.

    Returns
    -------
    list of Fitted
        By data set, and within it by grid point.
    """
    if not isinstance(datasets, list | tuple) or not datasets:
        raise InputError("datasets must be a list, such as [X] or [(X, y), (X2, y2)].")
    check_integer("seed", seed, low=0)
    if check_jobs(n_jobs) is not None:
        settings["threads"] = n_jobs
    try:
        points = list(ParameterGrid({} if grid is None else grid))
    except (TypeError, ValueError) as error:
        raise InputError(str(error)) from None
    known = estimator.get_params()
    for name in (name for point in points for name in point if name not in known):
        kind = type(estimator).__name__
        raise InputError(f"{kind} has no argument {name!r}.{suggestion(name, known)}")

    def fit(number: int, point: dict[str, Any]) -> Any:
        model, data = clone(estimator).set_params(**point), datasets[number]
        if getattr(model, "random_state", 0) is None:
            model.set_params(random_state=seed_of(seed, number, point))
        return model.fit(*data) if isinstance(data, tuple) else model.fit(data)

    pairs = [(number, point) for number in range(len(datasets)) for point in points]
    with execution(device, **settings) as chosen:
        most = chosen.workers() if chosen.method() == "threads" else MOST_TASKS
        outcomes = dict(gather((partial(fit, *pair) for pair in pairs), most))
    errors = [outcomes[index].exception() for index in range(len(pairs))]
    return [
        Fitted(*pair, None if error else outcomes[index].result(), error)
        for index, (pair, error) in enumerate(zip(pairs, errors, strict=True))
    ]
