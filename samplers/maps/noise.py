"""Updates of the noise, the outliers and their laws, given the mean."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri, xlog1py, xlogy

from samplers.forest.loops import get, one_kernel, put, repeat
from samplers.forest.topology import Topology
from samplers.maps.families import Family
from samplers.maps.precision import Precision, around, mean_degree, precision_at
from samplers.maps.state import NO_DISPERSION, MapPosition, MapProblem
from samplers.pytree import choose
from samplers.random import gamma
from samplers.random.streams import open_stream, two_uniforms


def update_nodes(
    key: Array, position: MapPosition, problem: MapProblem, mean: Array, settling: Array
) -> MapPosition:
    """Redraw each node's noise together with whether it is an outlier, and then their share.

    An outlier says nothing about its node, whose noise then follows its neighbours'.
    """
    node_key, share_key = jax.random.split(key)
    data, prior = problem.data, problem.noise
    share = prior.shares[position.share]
    log_odds = data.stray + jnp.log(share / (1 - share))
    log_odds = jnp.where(settling, jnp.where(position.outlier, jnp.inf, -jnp.inf), log_odds)
    weighted, outlier = _visit_nodes(
        open_stream(node_key),
        problem.graph,
        data,
        precision_at(position, problem),
        mean,
        log_odds,
        (position.noise * data.root_weight, position.outlier),
    )
    count, n_seen = outlier.sum().astype(float), data.seen.sum()
    logits = xlogy(count, prior.shares) + xlog1py(n_seen - count, -prior.shares)
    index = jax.random.categorical(share_key, logits + jnp.log(prior.share_chances))
    return position._replace(noise=weighted / data.root_weight, outlier=outlier, share=index)


@one_kernel
def _visit_nodes(
    stream: Array,
    graph: Topology,
    data: Family,
    precision: Precision,
    mean: Array,
    log_odds: Array,
    state: tuple[Array, Array],
) -> tuple[Array, Array]:
    def visit(node: Array, carry: tuple) -> tuple:
        stream, weighted, outlier = carry
        stream, lot, side = two_uniforms(stream)
        stream, threshold, _ = two_uniforms(stream)
        here, diagonal = data.at(node), get(precision.diagonal, node)
        root, old, was_outlier = here.root_weight, get(weighted, node), get(outlier, node)
        centre = precision.coupling * around(graph, weighted, node) / diagonal
        offer = here.offer(get(mean, node), centre / root, diagonal * root**2, old / root, lot)
        strays = here.seen & (jnp.log(side / (1 - side)) < get(log_odds, node) - offer.log_evidence)
        free = strays | ~here.seen
        gain = jnp.where(free, 0.0, offer.excess) - jnp.where(was_outlier, 0.0, offer.old_excess)
        moves = ~here.seen | (jnp.log(threshold) < gain)
        new = jnp.where(free, centre + ndtri(lot) / jnp.sqrt(diagonal), offer.noise * root)
        new, strays = choose(moves, (new, strays), (old, was_outlier))
        return stream, put(weighted, node, new), put(outlier, node, strays)

    return repeat(graph.n_real, visit, (stream, *state))[1:]


def update_law(
    key: Array, position: MapPosition, problem: MapProblem, settling: Array
) -> MapPosition:
    """Draw ρ with σ² integrated out, and then σ² from its inverse gamma.

    For counts that is a proposal, made under the prior 1/σ² and corrected for the true one.
    """
    rho_key, variance_key, threshold_key = jax.random.split(key, 3)
    graph, data, prior = problem.graph, problem.data, problem.noise
    weighted = position.noise * data.root_weight
    roughness = jnp.sum(jnp.diff(weighted[graph.edges]) ** 2) / mean_degree(graph)
    rate = ((1 - prior.correlations) * (weighted @ weighted) + prior.correlations * roughness) / 2
    shape = graph.n_real.astype(float) / 2
    if not data.is_count:  # the regions' values are in units of σ
        slots, tau = position.clusters.slots, position.regions.tau
        rate += jnp.sum(slots.size * slots.precision * slots.value**2) / (2 * tau**2)
        rate += problem.prior.noise_rate
        shape += position.clusters.count / 2 + problem.prior.noise_shape
    logits = jnp.where(position.dispersed, -shape * jnp.log(rate), -rate / position.variance)
    logits += prior.log_dets / 2 + jnp.log(prior.correlation_chances)
    ends = position.clusters.labels[graph.edges]
    logits -= prior.toll * prior.correlations * jnp.sum(ends[:, 0] != ends[:, 1])
    index = jnp.where(settling, 0, jax.random.categorical(rho_key, logits))
    variance = rate[index] / gamma(variance_key, shape)
    new = position._replace(correlation=index, variance=variance)
    if not data.is_count:
        return new._replace(regions=position.regions._replace(sigma2=variance))
    new = new._replace(variance=jnp.where(position.dispersed, variance, NO_DISPERSION))
    gain = _log_dispersion_prior(new.variance, problem)
    gain -= _log_dispersion_prior(position.variance, problem)
    return choose(-jax.random.exponential(threshold_key) < gain, new, position)


def rescale_noise(
    key: Array, position: MapPosition, problem: MapProblem, mean: Array
) -> MapPosition:
    """Stretch the noise of counts along with σ, or turn it on or off.

    Small counts hardly inform the noise, which then pins σ in `update_law`.
    """
    data, prior = problem.data, problem.noise
    fitted, shape = data.seen & ~position.outlier, position.noise / jnp.sqrt(position.variance)

    def attempt(carry: tuple, draws: tuple) -> tuple:
        (dispersed, variance, old), (flips, step, fresh, slack) = carry, draws
        now = dispersed != flips
        proposed = jnp.where(flips, (prior.dispersion_scale * fresh) ** 2, variance * jnp.exp(step))
        proposed = jnp.where(now, proposed, NO_DISPERSION)
        new = jnp.sum(data.log_likelihood(mean + shape * jnp.sqrt(proposed)), where=fitted)
        odds = jnp.log(prior.dispersion_chance / (1 - prior.dispersion_chance))
        stretch = _log_dispersion_prior(proposed, problem)
        stretch -= _log_dispersion_prior(variance, problem)
        gain = new - old + jnp.where(flips, jnp.where(now, odds, -odds), stretch)
        return choose(gain > -slack, (now, proposed, new), carry), None

    step_key, wait_key = jax.random.split(key)
    # The first step is of length 0, and finds the present likelihood.
    steps = jnp.array([0.0, 0.15, 0.0, 0.6, 1.5]) * jax.random.normal(step_key, (5,))
    draws = (jnp.arange(5) == 2, steps, *jax.random.exponential(wait_key, (2, 5)))
    start = position.dispersed, position.variance, jnp.asarray(-jnp.inf)
    (dispersed, variance, _), _ = lax.scan(attempt, start, draws)
    return position._replace(
        noise=shape * jnp.sqrt(variance), variance=variance, dispersed=dispersed
    )


def _log_dispersion_prior(variance: Array, problem: MapProblem) -> Array:
    """Return the density of log σ², up to a constant."""
    return jnp.log(variance) / 2 - jnp.sqrt(variance) / problem.noise.dispersion_scale
