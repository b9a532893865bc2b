"""Draws from the priors of fused values, which are proper but have no ancestral order.

The edges' factors weigh on their own scales too, so a draw is the end of a Gibbs chain on the
prior. It starts from scales drawn one by one, which on a tree is nearly their law already.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from bscc_models.models.arguments import Edges
from bscc_models.models.laws import GraphNormal
from bscc_models.models.sites import sample_array
from samplers.float64 import require_float64
from samplers.random import light_key
from samplers.scales import Horseshoe, ScalePrior, Scales, scale_prior

_SWEEPS = 300
_MOST_WORK = 2e7  # nodes² × (edges + nodes × columns), which a dense sweep's time follows

Sites = dict[str, Array]
Update = Callable[[Array, Any, Array], Any]


def simulate_fused(name: str, draw: Callable[[Array], Sites], twin: str) -> Array:
    """Return the site ``name`` under ``Predictive``: as given, or drawn along with its scales.

    ``twin`` names the model that is ancestral.
    """
    law = _Joint(name, draw, twin)
    values = sample_array(name, law)
    for other, value in law.others.items():
        if numpyro.sample(other, dist.Delta(value, validate_args=False)) is not value:
            raise NotImplementedError(
                f"{name} is drawn together with {other}. Give draws of {name} too, or use {twin}."
            )
    return values


def network_prior(
    key: Array,
    edges: Edges,
    prior: ScalePrior,
    q: Array,
    scale: Any,
    learns_scale: bool,
    ridge: Array,
    centre: Array,
) -> Sites:
    """Draw ``coef``, the edges' scales and, if it is learned, ``tau``."""
    overall, (edge_key, overall_key, chain_key) = Horseshoe(scale), _keys(key, edges, len(centre))

    def law(state: tuple[Scales, Scales]) -> GraphNormal:
        strength = edges.weights**2 * state[0].precision * state[1].precision
        return GraphNormal(edges.n_nodes, edges.pairs, strength, ridge, centre[:, None])

    def update(key: Array, state: tuple[Scales, Scales], values: Array) -> tuple[Scales, Scales]:
        (one, other), squares = jax.random.split(key), _squares(edges, values)
        edge = prior.update(one, state[0], state[1].precision * squares, q)
        if not learns_scale:
            return edge, state[1]
        return edge, overall.update(other, state[1], edge.precision @ squares, q.sum())

    fixed = overall.start(jnp.asarray(scale, float) ** -2)
    start = (
        prior.sample(edge_key, q),
        overall.sample(overall_key, q.sum()) if learns_scale else fixed,
    )
    (edge, last), coef = _chain(chain_key, start, law, update)
    tau = {"tau": last.precision**-0.5} if learns_scale else {}
    return {"coef": coef, **_named("edge", prior, edge), **tau}


def clustering_prior(
    key: Array,
    edges: Edges,
    priors: list[Any],
    exponents: list[Any],
    feature_weights: Array,
    sigma: Array,
) -> Sites:
    """Draw ``centers`` and the scales of the edges and columns, which are independent of σ."""
    width, total = len(exponents[1]), sum(np.sum(np.asarray(each)) for each in exponents)
    if priors[1] is None or not np.isclose(total, edges.n_nodes * width, rtol=1e-3):
        raise NotImplementedError(
            "This prior is known to be proper only with a feature_prior, and with exponents that "
            "add up to the number of cells, as the paper's do not."
        )
    *first_keys, chain_key = _keys(key, edges, width)
    priors, exponents = [*map(scale_prior, priors)], [*map(jnp.asarray, exponents)]

    def law(state: list[Scales]) -> GraphNormal:
        own = (feature_weights**2 * state[1].precision)[:, None]
        return GraphNormal(edges.n_nodes, edges.pairs, edges.weights**2 * state[0].precision, own)

    def update(key: Array, state: list[Scales], values: Array) -> list[Scales]:
        squares = _squares(edges, values), feature_weights**2 * jnp.sum(values**2, axis=0)
        blocks = zip(priors, jax.random.split(key), state, squares, exponents, strict=True)
        return [prior.update(*arguments) for prior, *arguments in blocks]

    start = [p.sample(k, q) for p, k, q in zip(priors, first_keys, exponents, strict=True)]
    (edge, feature), centers = _chain(chain_key, start, law, update)
    scales = _named("edge", priors[0], edge) | _named("feature", priors[1], feature)
    return {"centers": sigma * centers, **scales}


class _Joint(dist.Distribution):
    """One site of a joint draw, which is made only if no handler gives the site a value."""

    def __init__(self, name: str, draw: Callable[[Array], Sites], twin: str) -> None:
        self.site, self.draw, self.twin = name, draw, twin
        self.others: Sites = {}
        super().__init__(validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        try:
            self.others = self.draw(key)
        except NotImplementedError as obstacle:
            remedy = f"Give Predictive draws of {self.site}, or simulate from {self.twin}."
            raise NotImplementedError(f"{obstacle} {remedy}") from None
        return self.others.pop(self.site)


def _keys(key: Array, edges: Edges, width: int) -> Array:
    """Return three keys for a chain, if it can be run."""
    require_float64("A draw from a fused prior")
    if edges.n_nodes**2 * (len(edges.pairs) + edges.n_nodes * width) > _MOST_WORK:
        raise NotImplementedError("This graph is too large for a chain on the prior at each draw.")
    return jax.random.split(light_key(key), 3)


def _chain(
    key: Array, start: Any, law: Callable[[Any], GraphNormal], update: Update
) -> tuple[Any, Array]:
    """Alternate between the values (n, d) and the scales, and return the last of each."""

    def sweep(state: tuple[Any, Array], key: Array) -> tuple[tuple[Any, Array], None]:
        value_key, scale_key = jax.random.split(key)
        values = law(state[0]).sample(value_key).T
        return (update(scale_key, state[0], values), values), None

    blank = jnp.zeros(law(start).shape()[::-1])
    return jax.lax.scan(sweep, (start, blank), jax.random.split(key, _SWEEPS))[0]


def _squares(edges: Edges, values: Array) -> Array:
    first, second = values[jnp.asarray(edges.pairs).T]
    return edges.weights**2 * jnp.sum((first - second) ** 2, axis=1)


def _named(name: str, prior: ScalePrior, scales: Scales) -> Sites:
    return {f"{name}_{part}": value for part, value in prior.sites(scales).items()}
