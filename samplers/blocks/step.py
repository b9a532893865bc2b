"""A pure function as a block of NumPyro's composable ``Gibbs``."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

from jax import Array
from numpyro.infer.mcmc import MCMCKernel

from samplers.blocks.conditional import Conditional, Sites
from samplers.random import light_key


class StepState(NamedTuple):
    z: Sites
    memory: Any
    rng_key: Array


@dataclass(frozen=True, eq=False)
class Step(MCMCKernel):
    """Apply ``move(key, conditional, sites, memory) -> (sites, memory)`` once."""

    model: Callable[..., Any]
    move: Callable[[Array, Conditional, Sites, Any], tuple[Sites, Any]]
    memory: Any

    @property
    def sample_field(self) -> str:
        return "z"

    def init(self, rng_key: Array, num_warmup: int, init_params: Sites, *_: Any) -> StepState:  # type: ignore[override]
        return StepState(init_params, self.memory, rng_key)

    def sample(self, state: StepState, model_args: Any, model_kwargs: Any) -> StepState:
        model = Conditional(self.model, model_args, model_kwargs)
        z, memory = self.move(light_key(state.rng_key), model, state.z, state.memory)
        return state._replace(z=z, memory=memory)

    def refresh(self, state: Any, model_args: Any, model_kwargs: Any) -> Any:
        """Nothing is cached."""
        return state

    def wrap_model(self, wrapper: Callable[..., Any]) -> Self:
        return replace(self, model=wrapper(self.model))
