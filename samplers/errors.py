"""What a run can raise. This module imports nothing heavy."""


class NumericalError(FloatingPointError):
    """A computation broke down. The message names the block and the iteration."""


class DeviceWarning(UserWarning):
    """A kernel does not suit the device or the chain method that was asked for."""
