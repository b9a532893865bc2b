"""What the zoo's models share."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array


def sample_array(name: str, law: dist.Distribution) -> Array:
    """Sample a site as a JAX array, also where a handler has put a NumPy one in its place."""
    return jnp.asarray(numpyro.sample(name, law))
