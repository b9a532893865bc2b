"""The guard for code that JAX's default 32-bit mode would break."""

import jax.numpy as jnp


def require_float64(what: str) -> None:
    """Raise a ValueError that says what to set, unless JAX computes in 64 bits.

    ``what`` names the caller, as the subject of "needs float64". The check runs while tracing,
    so compiled code pays nothing for it.
    """
    if jnp.result_type(float) != jnp.float64:
        raise ValueError(
            f"{what} needs float64. Call numpyro.enable_x64() first, "
            "or run inside `with jax.enable_x64(True):`."
        )
