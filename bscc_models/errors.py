"""The errors and warnings that the library raises on purpose."""

from samplers.errors import NumericalError

__all__ = ["ConvergenceWarning", "InputError", "InputWarning", "NumericalError"]


class InputError(ValueError):
    """The data, a file or an argument cannot be used. The message gives cause and remedy."""


class ConvergenceWarning(UserWarning):
    """A sampler has not mixed or a solver hit its limit. The message says what to change."""


class InputWarning(UserWarning):
    """The data can be used, but probably not in the way that was meant."""
