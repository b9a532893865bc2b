"""The errors and warnings that the library raises on purpose."""


class InputError(ValueError):
    """The data, a file or an argument cannot be used. The message gives cause and remedy."""


class NumericalError(FloatingPointError):
    """A computation left the range of floating point. The message says where."""


class ConvergenceWarning(UserWarning):
    """A sampler has not mixed or a solver hit its limit. The message says what to change."""


class InputWarning(UserWarning):
    """The data can be used, but probably not in the way that was meant."""
