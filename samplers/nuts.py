"""NumPyro's NUTS as a sweep kernel, so that the one chain runner can drive it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.infer import NUTS, init_to_value
from numpyro.infer.hmc import HMCState
from numpyro.infer.util import constrain_fn

from samplers.kernel import SweepKernel


@dataclass(frozen=True)
class NUTSKernel(SweepKernel):
    """One No-U-Turn transition a sweep, for any model whose latent sites are continuous.

    Parameters
    ----------
    num_warmup : int
        Must be that of the run, since NumPyro lays out its adaptation in advance.
    first_guess : callable, optional
        ``(key, problem) -> dict`` of values to start from. Other sites start at random.
    max_tree_depth, target_accept_prob
        As in ``numpyro.infer.NUTS``.
    """

    num_warmup: int = 500
    first_guess: Callable[[Array, Any], dict[str, Array]] | None = None
    max_tree_depth: int = 10
    target_accept_prob: float = 0.8

    def start(self, key: Array, problem: Any) -> HMCState:
        return self._ready(key, problem)[1]

    def sweep(
        self, key: Array, position: HMCState, problem: Any, iteration: Array, warming: Array
    ) -> tuple[HMCState, dict[str, Array]]:
        # NUTS.init also builds the transition, so it is traced again; its state is dead code.
        state = self._ready(key, problem)[0].sample(position, (problem,), {})
        stats = {"diverging": state.diverging, "n_steps": state.num_steps, "energy": state.energy}
        return state, stats

    def sites(self, position: HMCState, problem: Any) -> dict[str, Array]:
        return constrain_fn(self.model, (problem,), {}, position.z, return_deterministic=True)

    def _ready(self, key: Array, problem: Any) -> tuple[NUTS, HMCState]:
        guess_key, key = jax.random.split(key)
        guess = {} if self.first_guess is None else self.first_guess(guess_key, problem)
        nuts = NUTS(
            self.model,
            max_tree_depth=self.max_tree_depth,
            target_accept_prob=self.target_accept_prob,
            init_strategy=init_to_value(values=guess),
        )
        state = nuts.init(jax.random.key_data(key), self.num_warmup, None, (problem,), {})
        return nuts, jax.tree.map(jnp.asarray, state)
