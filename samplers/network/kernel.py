"""The Gibbs kernel of the network GLM."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from samplers.kernel import SweepKernel
from samplers.network.banded import field_mean_and_noise
from samplers.network.problem import NOISE_SCALE, NOISE_SHAPE, NetworkProblem
from samplers.random import gamma, polya_gamma
from samplers.scales import Horseshoe, Scales

_STIFFEST = 1e11  # times the mean precision from the data; past it a factorisation loses them
_SETTLING = 20  # the first sweeps of warm-up
_SLICES = 12  # a field's factorisation serves this many elliptical slices
_STRETCH_STEPS = (0.3, 0.1, 0.1, 0.03, 0.1, 0.03)  # in log τ


class NetworkPosition(NamedTuple):
    """The state of one chain."""

    coef: Array  # (n_nodes, d)
    edge: Scales
    overall: Scales  # 1/τ²
    sigma2: Array
    reference: Array  # (rows,), the η about which a Poisson likelihood is approximated


@dataclass(frozen=True)
class NetworkGibbs(SweepKernel):
    """Samples ``bscc_models.models.network_glm``.

    A sweep draws the edges' precisions and the global one, stretches the coefficients and τ
    together, and then draws each coefficient's whole field over the graph at once.

    Examples
    --------
    >>> kernel = NetworkGibbs(network_glm)  # doctest: +SKIP
    >>> MCMC(kernel, num_warmup=300, num_samples=500).run(key, problem)  # doctest: +SKIP
    """

    def start(self, key: Array, problem: NetworkProblem) -> NetworkPosition:
        scale_key, coef_key = jax.random.split(key)
        tau = problem.scale * jnp.exp(jax.random.uniform(scale_key, minval=-2.5, maxval=-0.5))
        tau = tau if problem.learns_scale else jnp.asarray(problem.scale)
        noise = jax.random.normal(coef_key, (len(problem.ridge), len(problem.centre)))
        return NetworkPosition(
            coef=problem.centre + 0.2 * tau * noise,
            edge=problem.prior.start(jnp.ones(len(problem.edges))),
            overall=Horseshoe().start(tau**-2),
            sigma2=jnp.ones(()),
            reference=jnp.log(jnp.abs(problem.y) + 0.5),
        )

    def sweep(
        self,
        key: Array,
        position: NetworkPosition,
        problem: NetworkProblem,
        iteration: Array,
        warming: Array,
    ) -> tuple[NetworkPosition, dict[str, Array]]:
        edge_key, overall_key, stretch_key, noise_key, coef_key = jax.random.split(key, 5)
        first, second = position.coef[problem.edges.T]
        squares = problem.weights**2 * jnp.sum((first - second) ** 2, axis=1)
        overall, q = position.overall, problem.exponents
        edge = problem.prior.update(edge_key, position.edge, overall.precision * squares, q)
        position = position._replace(edge=edge)
        if problem.learns_scale:
            total = edge.precision @ squares
            overall = Horseshoe(problem.scale).update(overall_key, overall, total, q.sum())
            position = _stretch(stretch_key, position._replace(overall=overall), problem)
        if problem.family == "gaussian":
            residual = problem.y - _predictor(position.coef, problem)
            unit = gamma(noise_key, jnp.asarray(NOISE_SHAPE + len(residual) / 2))
            position = position._replace(sigma2=(NOISE_SCALE + residual @ residual / 2) / unit)
        settling = warming & (iteration < _SETTLING)
        position = position._replace(coef=_draw_fields(coef_key, position, problem, settling))
        eta = _predictor(position.coef, problem)
        if problem.family == "poisson":
            pace = jnp.where(warming & ~settling, jnp.maximum(0.02, 3 / (iteration + 4)), 0.0)
            position = position._replace(reference=position.reference * (1 - pace) + pace * eta)
        return position, {"fit": _log_likelihood(eta, position.sigma2, problem)}

    def sites(self, position: NetworkPosition, problem: NetworkProblem) -> dict[str, Array]:
        sites = {f"edge_{name}": v for name, v in problem.prior.sites(position.edge).items()}
        if problem.learns_scale:
            sites["tau"] = position.overall.precision**-0.5
        if problem.family == "gaussian":
            sites["sigma2"] = position.sigma2
        return {"coef": position.coef, **sites}


def _predictor(coef: Array, problem: NetworkProblem) -> Array:
    return jnp.sum(problem.design * coef[problem.nodes], axis=1)


def _log_likelihood(eta: Array, sigma2: Array, problem: NetworkProblem) -> Array:
    """Return the log-likelihood, up to terms in neither η nor σ²."""
    if problem.family == "gaussian":
        return -0.5 * jnp.sum((problem.y - eta) ** 2 / sigma2 + jnp.log(sigma2))
    cumulant = jax.nn.softplus(eta) if problem.family == "logistic" else jnp.exp(eta)
    return jnp.sum(problem.y * eta - cumulant)


def _stretch(key: Array, position: NetworkPosition, problem: NetworkProblem) -> NetworkPosition:
    """Multiply τ and every departure from a component's mean by one factor, by Metropolis steps.

    Given all the differences, τ can hardly move. This move leaves the edges' factors as they
    are, so only the likelihood resists it. τ's auxiliary variable is integrated out, and is drawn
    afresh before its next use.
    """
    coef, components = position.coef, problem.components
    sizes = jnp.zeros(len(coef)).at[components].add(1.0)
    level = jnp.zeros_like(coef).at[components].add(coef)[components] / sizes[components, None]
    departure = coef - level
    fixed, moving = _predictor(level, problem), _predictor(departure, problem)
    spare = coef.shape[1] * (len(coef) - jnp.count_nonzero(sizes)) - problem.exponents.sum()
    pull = problem.ridge[:, None] * departure
    linear, quadratic = jnp.sum(pull * (level - problem.centre)), jnp.sum(pull * departure)

    def log_target(log_factor: Array) -> Array:
        factor = jnp.exp(log_factor)
        log_precision = jnp.log(position.overall.precision) - 2 * log_factor
        return (
            _log_likelihood(fixed + factor * moving, position.sigma2, problem)
            - factor * (linear + factor * quadratic / 2)
            + Horseshoe(problem.scale).log_density(log_precision, spare)
            + spare * log_factor
        )

    def step(state: tuple[Array, Array], draw: tuple[Array, Array]) -> tuple:
        (at, height), (jump, slack) = state, draw
        proposed = log_target(at + jump)
        accept = proposed > height - slack
        return (jnp.where(accept, at + jump, at), jnp.where(accept, proposed, height)), None

    jump_key, slack_key = jax.random.split(key)
    steps = jnp.array(_STRETCH_STEPS)
    draws = (
        steps * jax.random.normal(jump_key, steps.shape),
        jax.random.exponential(slack_key, steps.shape),
    )
    factor = jnp.exp(jax.lax.scan(step, (jnp.zeros(()), log_target(jnp.zeros(()))), draws)[0][0])
    overall = position.overall._replace(precision=position.overall.precision / factor**2)
    return position._replace(coef=level + factor * departure, overall=overall)


def _draw_fields(
    key: Array, position: NetworkPosition, problem: NetworkProblem, settling: Array
) -> Array:
    """Draw each coefficient over all nodes, given a Gaussian form exp(κη − ωη²/2) for each row.

    That form is the likelihood for a Gaussian response. For a logistic one, ω ~ PG(1, η) and
    κ = y − ½ make it so. For counts it is an approximation, which an elliptical slice corrects
    except while ``settling``: far out in the approximation's tail the slice could not move.
    """
    keys = jax.random.split(key, len(problem.centre) + 1)
    eta, y = _predictor(position.coef, problem), problem.y
    if problem.family == "logistic":
        omega, kappa = polya_gamma(keys[0], eta), y - 0.5
    elif problem.family == "gaussian":
        omega, kappa = jnp.ones_like(y) / position.sigma2, y / position.sigma2
    else:
        omega = jnp.exp(position.reference)
        kappa = y - omega + omega * position.reference
    precision = problem.weights**2 * position.edge.precision * position.overall.precision
    precision = jnp.minimum(precision, _STIFFEST * omega.mean())
    count = _SLICES if problem.family == "poisson" else 1

    def draw_field(eta: Array, field: tuple[Array, ...]) -> tuple[Array, Array]:
        key, column, centre, old = field
        draw_key, slice_key = jax.random.split(key)
        rest = eta - column * old[problem.nodes]
        diagonal = problem.ridge.at[problem.nodes].add(omega * column**2)
        force = (problem.ridge * centre).at[problem.nodes].add(column * (kappa - omega * rest))
        mean, noise = field_mean_and_noise(
            draw_key, problem.band, problem.edges, precision, diagonal, force, count
        )

        def log_error(values: Array) -> Array:
            eta = rest + column * values[problem.nodes]
            error = jnp.sum((y - kappa + omega * eta / 2) * eta - jnp.exp(eta))
            return jnp.where(settling, 0.0, error)

        def slide(values: Array, draw: tuple[Array, Array]) -> tuple[Array, None]:
            return _elliptical_slice(draw[0], values, mean, draw[1], log_error), None

        if problem.family == "poisson":
            new = jax.lax.scan(slide, old, (jax.random.split(slice_key, count), noise))[0]
        else:
            new = mean + noise[0]
        return rest + column * new[problem.nodes], new

    fields = (keys[1:], problem.design.T, problem.centre, position.coef.T)
    return jax.lax.scan(draw_field, eta, fields)[1].T


def _elliptical_slice(
    key: Array, old: Array, mean: Array, noise: Array, log_factor: Callable[[Array], Array]
) -> Array:
    """Update a Gaussian times exp(log_factor), given a draw of its noise (Murray et al., 2010)."""
    height_key, angle_key, shrink_key = jax.random.split(key, 3)
    height = log_factor(old) - jax.random.exponential(height_key)

    def at(angle: Array) -> Array:
        return mean + (old - mean) * jnp.cos(angle) + noise * jnp.sin(angle)

    def shrink(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, angle, low, high = state
        low, high = jnp.where(angle < 0, angle, low), jnp.where(angle < 0, high, angle)
        angle = jax.random.uniform(jax.random.fold_in(shrink_key, count), minval=low, maxval=high)
        return count + 1, angle, low, high

    def is_outside(state: tuple[Array, ...]) -> Array:
        return (log_factor(at(state[1])) < height) & (state[0] < 100)

    angle = jax.random.uniform(angle_key, maxval=2 * jnp.pi)
    start: tuple[Array, ...] = (jnp.uint32(0), angle, angle - 2 * jnp.pi, angle)
    return at(jax.lax.while_loop(is_outside, shrink, start)[1])
