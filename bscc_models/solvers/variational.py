"""Stochastic variational inference for a zoo model, with optax."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import optax
from jax import Array
from numpyro.infer import SVI, Trace_ELBO, init_to_uniform
from numpyro.infer.autoguide import AutoNormal

from samplers.execution import current_execution


def variational_draws(
    model: Callable[[Any], None], problem: Any, seed: int, n_runs: int, n_steps: int, n_draws: int
) -> dict[str, np.ndarray]:
    """Fit independent normals from ``n_runs`` starts; return each site as (run, draw, ...).

    Runs stand in for chains, so R-hat shows whether they found the same optimum.
    """
    with jax.enable_x64(True), jax.default_device(current_execution().devices()[0]):
        keys = jax.random.split(jax.random.key(seed), n_runs)
        runs = [_fit(model, n_steps, n_draws, key, problem) for key in keys]
        return {name: np.stack([run[name] for run in runs]) for name in runs[0]}


@partial(jax.jit, static_argnums=(0, 1, 2))
def _fit(
    model: Callable[[Any], None], n_steps: int, n_draws: int, key: Array, problem: Any
) -> dict[str, Array]:
    fit_key, draw_key = jax.random.split(key)
    guide = AutoNormal(model, init_loc_fn=init_to_uniform(radius=1.0))
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, n_steps, alpha=0.02))
    result = SVI(model, guide, optimizer, Trace_ELBO()).run(
        fit_key, n_steps, problem, progress_bar=False, stable_update=True
    )
    return guide.sample_posterior(draw_key, result.params, problem, sample_shape=(n_draws,))
