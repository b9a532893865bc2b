"""Generalised inverse Gaussian draws.

The logarithm of a GIG variable has a log-concave density. As in Devroye (2014), it is drawn by
rejection under a flat top with two exponential tails. The tails touch the density about where it
has fallen by a factor e, so the acceptance rate is bounded below whatever the parameters.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from samplers.random.rejection import uniform_pair, until_accepted


def gig(key: Array, order: ArrayLike, rho: ArrayLike, chi: ArrayLike) -> Array:
    """Draw from the density ∝ x^(order - 1) exp(-(rho x + chi / x) / 2), for rho, chi > 0."""
    order, rho, chi = jnp.broadcast_arrays(*(jnp.asarray(a, float) for a in (order, rho, chi)))
    # At the mode m of log x: up = rho e^m / 2 and down = chi e^-m / 2, so up - down = order.
    larger = (jnp.abs(order) + jnp.sqrt(order**2 + rho * chi)) / 2
    smaller = rho * chi / (4 * larger)
    up = jnp.where(order >= 0, larger, smaller)
    down = jnp.where(order >= 0, smaller, larger)
    offset = until_accepted(key, _propose, up, down, *_tail(down, up), *_tail(up, down))
    return 2 * up / rho * jnp.exp(offset)


def _propose(
    key: Array,
    up: Array,
    down: Array,
    left_edge: Array,
    left_length: Array,
    right_edge: Array,
    right_length: Array,
) -> tuple[Array, Array]:
    position, height = uniform_pair(key, up.shape)
    before_right = left_length + left_edge + right_edge
    along = position * (before_right + right_length)
    in_left, in_right = along < left_length, along > before_right
    # The uniform that picks a tail also gives the envelope's height within it.
    envelope = jnp.where(in_right, (along - before_right) / right_length, 1)
    log_envelope = jnp.log(jnp.where(in_left, along / left_length, envelope))
    offset = jnp.where(in_left, left_length * log_envelope, along - left_length) - left_edge
    offset = jnp.where(in_right, right_edge - right_length * log_envelope, offset)
    return offset, jnp.log(height) + log_envelope > -_fall(offset, up, down)


def _fall(offset: Array, up: Array, down: Array) -> Array:
    """How far the log density lies below its peak, at an offset from the mode."""
    return up * (jnp.expm1(offset) - offset) + down * (jnp.expm1(-offset) + offset)


def _tail(steep: Array, gentle: Array) -> tuple[Array, Array]:
    """Where one side's tangent meets the flat top, and the tangent's decay length."""
    touch = jnp.minimum(
        jnp.log1p(1 / steep + jnp.sqrt(2 / steep)), 1 / gentle + jnp.sqrt(2 / gentle)
    )
    length = 1 / (steep * jnp.expm1(touch) - gentle * jnp.expm1(-touch))
    return touch - length * _fall(touch, steep, gentle), length
