"""Updates of the design's coefficients and the regions' values, given the partition."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from samplers.forest.clusters import tally
from samplers.forest.loops import add, get, one_kernel, repeat, when
from samplers.forest.topology import Topology
from samplers.gaussian.trimming import at_smallest_size, extended
from samplers.maps.response import Response
from samplers.maps.state import Background, MapPosition, MapProblem
from samplers.pytree import choose
from samplers.tloho.scales import log_tau_prior, value_variances

_STEPS = 5
_ROOMS = (
    16,
    48,
    96,
    160,
    256,
    384,
    512,
    768,
)  # the numbers of slots that a factorisation may cover


class _Collapsed(NamedTuple):
    """The priors' scales, their density with the coefficients integrated out, and a draw."""

    background: Background
    tau: Array
    log_density: Array
    drawn: Array


def update_coefficients(
    key: Array,
    position: MapPosition,
    level: Array,
    problem: MapProblem,
    response: Response,
    stiffened: Array,
    chance: Array,
    warming: Array,
) -> tuple[MapPosition, Array, Array]:
    """Move the background's law and τ with all coefficients integrated out, then draw those.

    Each step is of a random kind, so together they are reversible, and for counts one last test
    corrects them all. Far from the posterior it would refuse even a better fit, which warm-up
    therefore takes. ``chance`` is that of a background. Returns the position, the levels and
    whether the test passed.
    """
    design, clusters = problem.design, position.clusters
    step_key, draw_key, threshold_key = jax.random.split(key, 3)
    gram, gradient = _normal_equations(position, level, design.columns, response, stiffened)
    present = jnp.concatenate([position.coef, clusters.slots.value])
    target, shocks = gradient + gram @ present, jax.random.normal(draw_key, present.shape)
    n_columns = len(position.coef)
    sizes = [n_columns + room for room in _ROOMS if room < clusters.capacity] + [len(present)]
    unit_values = jnp.sqrt(position.regions.sigma2 * value_variances(clusters, jnp.ones(())))

    def collapse(background: Background, tau: Array) -> _Collapsed:
        deviations = jnp.concatenate([background.deviations(design), tau * unit_values])
        log_evidence, drawn = at_smallest_size(
            _integrate, sizes, n_columns + clusters.count, gram, target, deviations, shocks
        )
        log_density = (
            log_evidence
            + jnp.log(jnp.where(background.present, chance, 1 - chance))
            - jnp.logaddexp(background.log_scale, -background.log_scale)
            + log_tau_prior(tau, problem.prior)
        )
        return _Collapsed(background, tau, log_density, drawn)

    def attempt(index: Array, old: _Collapsed) -> _Collapsed:
        """Step 0 proposes no change, and so finds the present density."""
        kind, side, other, threshold = jax.random.uniform(jax.random.fold_in(step_key, index), (4,))
        kind = jnp.where(index == 0, -1, (6 * kind).astype(int))
        step = jnp.sign(side - 0.5) * (2 * side - 1) ** 2
        is_on, log_scale, roughness = old.background
        reshapes = kind >= 3
        background = Background(
            is_on != (kind == 0),
            log_scale + step * (1.5 * (kind == 1) + 0.7 * reshapes),
            jnp.where(reshapes, (other * len(design.spectra)).astype(int), roughness),
        )
        new = collapse(background, old.tau * jnp.exp(3 * step * (kind == 2)))
        passes = jnp.log(threshold) < new.log_density - old.log_density
        return choose((index == 0) | passes, new, old)

    blank = jnp.zeros(()), present
    last = repeat(
        _STEPS + 1, attempt, _Collapsed(position.background, position.regions.tau, *blank)
    )
    drawn = last.drawn
    coef, value = jnp.split(drawn, [n_columns])
    change = design.columns @ (coef - position.coef)
    change += (value - clusters.slots.value)[clusters.labels]
    noise, after, gain = response.moved(position.noise, level, change)
    regions = position.regions._replace(clusters=clusters.with_slots(value=value), tau=last.tau)
    new = position._replace(regions=regions, coef=coef, background=last.background, noise=noise)
    improves = gain + (drawn - present) @ (gradient - gram @ (drawn - present) / 2) > 0
    accepted = (-jax.random.exponential(threshold_key) < gain) | (warming & improves)
    accepted &= jnp.isfinite(drawn).all()
    return *choose(accepted, (new, after), (position, level)), accepted


def walk_values(
    key: Array, position: MapPosition, level: Array, problem: MapProblem, response: Response
) -> tuple[MapPosition, Array]:
    """Make random-walk steps on the regions' values and on the baseline, with the noise fixed.

    They reach the long tails of counts near zero, which the quadratic lacks.
    """
    value_key, baseline_key, threshold_key = jax.random.split(key, 3)
    clusters, data = position.clusters, problem.data
    labels, slots = clusters.labels, clusters.slots
    slack = jax.random.exponential(threshold_key, (clusters.capacity + 1,))

    def gains(level: Array, change: Array) -> Array:
        gain = data.log_likelihood(level + change) - data.log_likelihood(level)
        return jnp.where(response.fitted, gain, 0.0)

    def by_region(values: Array) -> Array:
        return tally(jnp.zeros(clusters.capacity), labels, values)

    tight = jnp.maximum(slots.size, 1) * slots.precision / position.regions.spread
    step = 2.4 * jax.random.normal(value_key, tight.shape)
    step /= jnp.sqrt(by_region(response.curvature) + tight)
    gain = by_region(gains(level, step[labels])) - tight * step * (slots.value + step / 2)
    step = jnp.where(clusters.active & (gain > -slack[1:]), step, 0.0)
    level += step[labels]

    deviation = problem.design.deviations[0]
    width = deviation / jnp.sqrt(1 + deviation**2 * response.curvature.sum())
    rise = 2.4 * width * jax.random.normal(baseline_key)
    gain = gains(level, rise).sum() - rise * (position.coef[0] + rise / 2) / deviation**2
    rise = jnp.where(gain > -slack[0], rise, 0.0)
    position = position.with_clusters(clusters.with_slots(value=slots.value + step))
    return position._replace(coef=position.coef.at[0].add(rise)), level + rise


def _integrate(size: int, gram: Array, *vectors: Array) -> tuple[Array, Array]:
    """Return the log evidence and a draw of the coefficients, of which ``size`` may not be 0."""
    target, deviations, shocks = (each[:size] for each in vectors)
    scaled = jnp.eye(size) + deviations * gram[:size, :size] * deviations[:, None]
    factor = lax.linalg.cholesky(scaled.T, symmetrize_input=False)  # LAPACK's layout
    whitened = solve_triangular(factor, deviations * target, lower=True)
    drawn = deviations * solve_triangular(factor, whitened + shocks, lower=True, trans=1)
    log_evidence = jnp.sum(whitened**2 / 2 - jnp.log(jnp.diag(factor)))
    return log_evidence, extended(drawn, len(gram) - size)


def _normal_equations(
    position: MapPosition, level: Array, columns: Array, response: Response, stiffened: Array
) -> tuple[Array, Array]:
    """Return CᵀAC and Cᵀg, where C is the design's columns followed by the regions' indicators."""
    labels, capacity = position.clusters.labels, position.clusters.capacity
    gradient = response.gradient(position.noise, level)
    slopes, diagonals, across = (
        tally(jnp.zeros((capacity, *terms.shape[1:])), labels, terms)
        for terms in (gradient, response.diagonal, stiffened)
    )
    empty = jnp.zeros((capacity, capacity))
    inside, between = _tie_regions(response.graph, labels, response.ties, empty)
    regional = jnp.diag(diagonals - 2 * inside) - between - between.T
    gram = jnp.block([[columns.T @ stiffened, across.T], [across, regional]])
    return gram, jnp.concatenate([gradient @ columns, slopes])


@one_kernel
def _tie_regions(graph: Topology, labels: Array, ties: Array, empty: Array) -> tuple[Array, Array]:
    """Sum the edges' ties inside each region, and between each pair."""
    capacity = len(empty)

    def visit(edge: Array, sums: tuple) -> tuple:
        one, other = (get(labels, end) for end in get(graph.edges, edge))
        tie = get(ties, edge)
        between = when(one != other, lambda old: add(old, one * capacity + other, tie), sums[1])
        return add(sums[0], one, tie * (one == other)), between

    inside, between = repeat(graph.n_edges, visit, (empty[0], empty.ravel()))
    return inside, between.reshape(empty.shape)
