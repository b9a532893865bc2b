"""A model's two calls: with arrays, and with the one problem that its kernel takes."""

import inspect
from collections.abc import Callable
from functools import wraps
from types import SimpleNamespace
from typing import Any, Protocol, cast


class Model(Protocol):
    """A NumPyro model function that also takes its kernel's problem.

    Attributes
    ----------
    problem : callable
        Builds that problem from the model's own arguments. Kernels call it when they get arrays.
    on_problem : callable
        The call ``(problem, ...)`` that the model hands a problem to.
    """

    problem: Callable[..., Any]
    on_problem: Callable[..., None]

    def __call__(self, *args: Any, **kwargs: Any) -> None: ...


def also_takes(
    problem_type: type,
    unpack: Callable[..., dict[str, Any]],
    pack: Callable[[Any], Any] | None = None,
) -> Callable[[Callable[..., None]], Model]:
    """Let a model of arrays be called with a problem too.

    ``unpack(problem, ...)`` returns the model's arguments, by name. ``pack`` returns the problem,
    given a namespace of all the arguments; a model without a kernel of its own has none.
    """

    def decorate(hierarchy: Callable[..., None]) -> Model:
        @wraps(unpack)
        def on_problem(*args: Any, **kwargs: Any) -> None:
            hierarchy(**unpack(*args, **kwargs))

        @wraps(hierarchy)
        def model(*args: Any, **kwargs: Any) -> None:
            is_problem = isinstance(args[0] if args else kwargs.get("problem"), problem_type)
            (on_problem if is_problem else hierarchy)(*args, **kwargs)

        def problem(*args: Any, **kwargs: Any) -> Any:
            """Return the kernel's problem, given the arguments of the model."""
            assert pack is not None
            bound = inspect.signature(hierarchy).bind(*args, **kwargs)
            bound.apply_defaults()
            return pack(SimpleNamespace(**bound.arguments))

        vars(model).update(on_problem=on_problem, **({"problem": problem} if pack else {}))
        return cast(Model, model)

    return decorate
