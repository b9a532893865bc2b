"""How much memory this process can still take, and how to say a size."""

from samplers.limits import available_memory

__all__ = ["available_memory", "format_bytes"]

_BEYOND_ANY_MACHINE = 10**18


def format_bytes(n_bytes: float) -> str:
    """Return ``350 MB`` or ``80.0 GB``."""
    if n_bytes > _BEYOND_ANY_MACHINE:  # a declared size may not even fit in a float
        return "a billion GB or more"
    return f"{n_bytes / 1e6:,.0f} MB" if n_bytes < 1e9 else f"{n_bytes / 1e9:,.1f} GB"
