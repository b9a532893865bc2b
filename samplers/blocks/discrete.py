"""Gibbs moves on the discrete sites of a user's model, whatever values they take."""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax
from numpyro.distributions import constraints

from samplers.blocks.conditional import Conditional, Sites


def bounds(law: dist.Distribution) -> tuple[Array, Array] | None:
    """Return the least and the greatest value of each cell, or None if a cell has no such range."""
    support = law.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if isinstance(support, type(constraints.boolean)):
        return jnp.asarray(0), jnp.asarray(1)
    if isinstance(support, constraints.integer_interval):
        return jnp.asarray(support.lower_bound, int), jnp.asarray(support.upper_bound, int)
    return None


def move_discrete(
    key: Array, model: Conditional, sites: Sites, memory: tuple
) -> tuple[Sites, tuple]:
    """Draw each cell of each site from its conditional, by scoring every value in its range."""
    for index, name in enumerate(sites):
        sites = sites | {name: _redrawn(jax.random.fold_in(key, index), model, sites, name)}
    return sites, memory


def _redrawn(key: Array, model: Conditional, sites: Sites, name: str) -> Array:
    """A site's range may depend on the other sites, but not on its own cells."""
    value, limits = sites[name], bounds(model.given(sites).trace()[name]["fn"])
    assert limits is not None
    low, high = (jnp.broadcast_to(each, value.shape).ravel() for each in limits)

    def redraw(cell: Array, flat: Array) -> Array:
        def offer(level: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            tried = flat.at[cell].set(level.astype(flat.dtype)).reshape(value.shape)
            noise = jax.random.gumbel(
                jax.random.fold_in(jax.random.fold_in(key, cell), level - low[cell])
            )
            score = model.given(sites | {name: tried}).log_density() + noise
            return jnp.fmax(score, best[0]), jnp.where(score > best[0], level, best[1])

        start = jnp.asarray(-jnp.inf), flat[cell].astype(int)
        chosen = lax.fori_loop(low[cell], high[cell] + 1, offer, start)[1]
        return flat.at[cell].set(chosen.astype(flat.dtype))

    return lax.fori_loop(0, value.size, redraw, value.ravel()).reshape(value.shape)
