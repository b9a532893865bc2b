"""Kernels that compile in a moment, for testing what runs them."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np

from samplers.kernel import SweepKernel


@dataclass(frozen=True)
class Autoregression(SweepKernel):
    """Its stationary law is N(problem, 1)."""

    fails_at: int = -1

    def start(self, key, problem):
        return 10 * jax.random.normal(key, problem.shape)

    def sweep(self, key, position, problem, iteration, warming):
        moved = problem + 0.6 * (position - problem) + 0.8 * jax.random.normal(key, problem.shape)
        moved = jnp.where(iteration == self.fails_at, jnp.nan, moved)
        return moved, {"iteration": iteration, "warming": warming}

    def sites(self, position, problem):
        return {"x": position, "square": position**2}


@dataclass(frozen=True)
class Twofold(Autoregression):
    """It has a whole-array form, and records which one ran."""

    whole: bool = False

    def sites(self, position, problem):
        return {"x": position, "whole": jnp.asarray(self.whole)}

    def as_arrays(self, problem):
        return replace(self, whole=True)


@dataclass(frozen=True)
class Tally(SweepKernel):
    """Marks slot `problem + iteration` each sweep, so it keeps outgrowing its capacity."""

    capacity: int = 40

    def start(self, key, problem):
        return jnp.zeros(self.capacity)

    def sweep(self, key, position, problem, iteration, warming):
        return position.at[problem + iteration].set(1.0, mode="drop"), {}

    def sites(self, position, problem):
        return {"marks": position}

    def grow(self, before, after):
        if after[-1] == 0:
            return None
        return replace(self, capacity=2 * self.capacity), np.pad(before, (0, self.capacity))
