"""The errors and warnings that the library raises on purpose."""

import inspect
import warnings

from samplers.errors import DeviceWarning, NumericalError

__all__ = [
    "ConvergenceWarning",
    "DeviceWarning",
    "InputError",
    "InputWarning",
    "ModelWarning",
    "NumericalError",
    "PartlyReplacedError",
]


class InputError(ValueError):
    """The data, a file or an argument cannot be used. The message gives cause and remedy."""


class ModelWarning(UserWarning):
    """A fit failed one of its checks. The message says what to change; see ``checks_``."""


class PartlyReplacedError(OSError):
    """Replacing results failed, and so did undoing it. The message says where the old ones are."""


class ConvergenceWarning(ModelWarning):
    """A sampler has not mixed or a solver hit its limit. The message says what to change."""


class InputWarning(UserWarning):
    """The data can be used, but probably not in the way that was meant."""


def warn(message: str, category: type[Warning] = InputWarning) -> None:
    """Warn at the line of the user's own code that called into the library."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("bscc_models."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
