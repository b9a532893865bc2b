"""The kernel of the segmented GLM."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from samplers.kernel import SCALAR_LOOPS, SweepKernel
from samplers.network.forest.borders import move_borders
from samplers.network.forest.conditional import Gram, wave_root
from samplers.network.forest.joint import move_jointly
from samplers.network.forest.problem import Coefficients, Scales, SegmentProblem, Segments, State
from samplers.random import gamma, light_key

_SETTLING = 30  # the first sweeps of warm-up, in which the form of counts finds its place
_FLAT = 150  # and those that keep the background faint, so that jumps go to segments first


class Position(NamedTuple):
    """A chain's state, and the running mean of η over the warm-up, where counts are expanded."""

    state: State
    gram: Gram
    typical_eta: Array


@dataclass(frozen=True)
class SegmentForest(SweepKernel):
    """Samples ``bscc_models.models.segmented_glm``, from a `segment_problem`.

    A sweep moves the borders, redraws all coefficients together with splits, merges and the
    background's scales, and then draws the jumps' variances and σ².

    Parameters
    ----------
    rounds, passes : int
        The forests that a sweep draws, and its passes over the borders in each.
    attempts : int
        The splits and merges that it tries.

    Examples
    --------
    >>> problem = segment_problem(design, graph, y, family="logistic")  # doctest: +SKIP
    >>> MCMC(SegmentForest(), num_warmup=1000, num_samples=2000).run(key, problem)  # doctest: +SKIP
    """

    rounds: int = 2
    passes: int = 10
    attempts: int = 2

    def needs_cpu(self, problem: object) -> str | None:
        return SCALAR_LOOPS

    def start(self, key: Array, problem: SegmentProblem) -> Position:
        """Begin with one segment a component. Cuts of random forests soon part the chains."""
        graph, response, v = problem.graph, problem.response, problem.n_varying
        nodes = jnp.arange(graph.n_nodes, dtype=jnp.int32)
        segments = Segments(graph.component, graph.n_components, nodes, nodes)
        shapes = problem.design.shape[1], (problem.max_segments, v), problem.spectrum.shape
        amplitude = 0.05 * problem.prior.background_scale
        scales = Scales(jnp.ones(v), amplitude, jnp.ones(()), jnp.ones(()))
        eta = jnp.zeros_like(response.y)
        if response.family == "poisson":
            eta = jnp.log1p(response.y) - jax.nn.softplus(response.offset)
        gram = Gram.of(response.form(light_key(key), eta, eta, scales.sigma2), problem)
        return Position(State(segments, Coefficients(*map(jnp.zeros, shapes)), scales), gram, eta)

    def sweep(
        self,
        key: Array,
        position: Position,
        problem: SegmentProblem,
        iteration: Array,
        warming: Array,
    ) -> tuple[Position, dict[str, Array]]:
        keys = jax.random.split(light_key(key), 4)
        (state, gram, typical), response = position, problem.response
        family, settling = response.family, warming & (iteration < _SETTLING)
        is_smooth = len(problem.spectrum) > 0

        def fresh_gram() -> Gram:
            eta = problem.predictor(state.coef, state.segments.labels)
            return Gram.of(response.form(keys[0], eta, typical, jnp.ones(())), problem)

        root = None
        if family == "gaussian":  # its form is fixed, but the chain may come from other rows
            gram = lax.cond(iteration == 0, fresh_gram, lambda: gram)
            root = wave_root(gram, state.scales, problem) if is_smooth else None
        segments = move_borders(keys[1], state, gram, root, problem, self.rounds, self.passes)
        state = state._replace(segments=segments)
        if family != "gaussian":
            gram = lax.cond(warming | (family == "logistic"), fresh_gram, lambda: gram)
        root = wave_root(gram, state.scales, problem) if root is None else root
        rescales = ~(warming & (iteration < _FLAT)) & is_smooth
        state = move_jointly(
            keys[2], state, gram, root, problem, self.attempts, rescales, ~settling
        )
        eta = problem.predictor(state.coef, state.segments.labels)
        state = state._replace(scales=_draw_variances(keys[3], state, eta, problem))
        pace = jnp.where(settling, 0.5, warming * jnp.maximum(0.02, 3 / (iteration + 4)))
        typical += pace * jnp.clip(eta - typical, -2.0, 2.0)
        stats = {"fit": response.log_likelihoods(eta, state.scales.sigma2).sum()}
        return Position(state, gram, typical), stats

    def sites(self, position: Position, problem: SegmentProblem) -> dict[str, Array]:
        segments, coef, scales = position.state
        sites = {
            "labels": segments.labels,
            "n_clusters": segments.count,
            "common": coef.common,
            "jump": coef.jump,
            "jump_variance": scales.jump_variance,
            "coef": problem.node_coef(coef, segments.labels),
        }
        if len(problem.spectrum):
            sites |= {"amplitude": scales.amplitude, "smoothness": scales.smoothness}
            sites |= {"wave": coef.wave, "background": problem.waves @ coef.wave}
        return sites | ({"sigma2": scales.sigma2} if problem.response.family == "gaussian" else {})


def _draw_variances(key: Array, state: State, eta: Array, problem: SegmentProblem) -> Scales:
    """Each variance is InverseGamma(1 + terms/2, its prior's scale + their squares/2).

    The jumps of unused labels are integrated out, and are drawn afresh before their next use.
    """
    (segments, coef, scales), prior, response = state, problem.prior, problem.response
    in_use = jnp.arange(problem.max_segments) < segments.count
    squares = response.weights @ (response.y - response.offset - eta) ** 2
    terms = jnp.append(jnp.full(problem.n_varying, segments.count), response.weights.sum())
    sums = jnp.append(
        prior.jump_scale**2 + in_use @ coef.jump**2 / 2, prior.noise_scale + squares / 2
    )
    variances = sums / gamma(key, 1 + terms / 2)
    sigma2 = variances[-1] if response.family == "gaussian" else scales.sigma2
    return scales._replace(jump_variance=variances[:-1], sigma2=sigma2)
