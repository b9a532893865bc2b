"""Shimamura and Kawano's model in the limit where rows are either fused exactly or free."""

from types import SimpleNamespace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln

from bscc_models.errors import InputError
from bscc_models.models.arguments import as_matrix
from bscc_models.models.calls import also_takes
from bscc_models.models.mixture_problem import mixture_problem, without_pivots
from bscc_models.models.sites import derived, is_simulated, sample_array
from samplers.mixture import MixtureProblem
from samplers.mixture.blocks import log_shares
from samplers.scales import ScalePrior


@also_takes(MixtureProblem, lambda problem: {"X": problem}, mixture_problem)
def sparse_mixture(
    X: Any = None,
    *,
    shape: tuple[int, int] | None = None,
    n_levels: Any = None,
    feature_prior: str | ScalePrior | None = "horseshoe",
    feature_weights: Any = None,
    n_clusters: int | None = None,
    max_clusters: int = 12,
    concentration: float = 3.0,
    noise_shape: float = 1.0,
    noise_rate: float = 1.0,
    noise_floor: Any = 0.0,
    vagueness: float = 100.0,
    shares: Any = None,
) -> None:
    """Rows of one cluster share a centre, and a shrinkage prior says which columns' centres differ.

    A cell of numbers is N(m_j + a_kj, σ_j²), with a_kj ~ N(0, g_j σ_j²). A cell of categories has
    chances ~ Dirichlet(shares / g_j) in each cluster. g_j = τ² / w_j, where w_j follows the prior,
    and both τ and g lie on grids. `samplers.SparseMixtureGibbs` samples the model. It may also be
    called as ``sparse_mixture(problem)``. Its sites list the columns of numbers first.

    Parameters
    ----------
    X : (n, p), optional
        Standardised numbers and codes of categories, with NaN where missing. Without it the model
        simulates a table of the given ``shape``, as the sites ``X`` and ``categories``.
    n_levels : (p,), optional
        The levels of each column of categories, and 0 for numbers.
    feature_prior : str, ScalePrior or None
        With None, all columns share one g.
    feature_weights : (p,), optional
        The paper's u, whose square divides g.
    n_clusters, max_clusters : int
        The number of components, or its limit. Each further one is half as probable.
    concentration : float
        Of the Dirichlet prior on the components' weights.
    noise_shape, noise_rate, noise_floor, vagueness
        σ_j² ~ InverseGamma(noise_shape, noise_rate / (1 + g_j) + noise_floor_j), and
        m_j ~ N(0, vagueness × (1 + g_j) σ_j²).
    shares : (n_levels.sum(),), optional
        The levels' usual shares; by default they are equal.
    """
    if isinstance(X, MixtureProblem):
        return _hierarchy(X, True)
    if X is None and shape is None:
        raise InputError("Pass X, or shape to simulate it.")
    table = jnp.zeros(shape) if X is None else as_matrix("X", X)
    given = SimpleNamespace(**locals())
    return _hierarchy(without_pivots(given, table, jnp), X is not None)


class _LogGamma(dist.Distribution):
    """The logarithm of a Gamma(concentration, 1) variable, which itself would underflow."""

    arg_constraints: ClassVar = {"concentration": dist.constraints.positive}  # type: ignore[misc]
    support = dist.constraints.real

    def __init__(self, concentration: Array) -> None:
        self.concentration = concentration
        super().__init__(jnp.shape(concentration))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return jax.random.loggamma(key, self.concentration, sample_shape + self.batch_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return self.concentration * value - jnp.exp(value) - gammaln(self.concentration)


def _hierarchy(problem: MixtureProblem, has_data: bool) -> None:
    problem = jax.tree.map(jnp.asarray, problem)
    numbers, categories, size = problem.numbers, problem.categories, len(problem.count_chances)
    width = sum(block.width for block, _ in problem.blocks(problem.grid))
    observed = not is_simulated(True if has_data else None)

    extra = sample_array("extra_components", dist.Categorical(problem.count_chances))
    masses = sample_array("mass", _LogGamma(jnp.full(size, problem.concentration)).to_event(1))
    scale = sample_array("global_scale", dist.Categorical(logits=jnp.zeros(len(problem.chances))))
    with numpyro.plate("feature", width):
        places = sample_array(
            "column_scale", dist.Categorical(logits=jnp.log(problem.chances[scale]))
        )
    g = derived("variance_ratio", problem.grid[np.arange(width) % len(problem.grid), places])
    rows = numpyro.plate("row", len(problem.rows))
    with rows:
        law = dist.Categorical(logits=jnp.where(np.arange(size) <= extra, masses, -1e30))
        labels = sample_array("labels", law)

    if numbers is not None:
        own = g[: numbers.width]
        noise = dist.InverseGamma(numbers.noise_shape, numbers.prior_rate(own))
        spread = jnp.sqrt(sample_array("variance", noise.to_event(1)))
        mean = sample_array(
            "mean", dist.Normal(0, spread * (numbers.vagueness * (1 + own)) ** 0.5).to_event(1)
        )
        shifts = dist.Normal(jnp.zeros((size, 1)), spread * jnp.sqrt(own))
        cells = dist.Normal(mean + sample_array("shift", shifts.to_event(2))[labels], spread)
        with rows:
            law = cells.mask(numbers.seen > 0).to_event(1)
            numpyro.sample("X", law, obs=numbers.X if observed else None)
    if categories is not None:
        X, shares, columns = categories
        prior = jnp.tile(shares * (columns @ (1 / g[-categories.width :])), (size, 1))
        chances = log_shares(sample_array("level_mass", _LogGamma(prior).to_event(2)), columns)
        # Each column's cell is one of all the levels, and can only be one of its own.
        cells = dist.Categorical(logits=jnp.where(columns.T > 0, chances[labels][:, None], -1e30))
        levels = ((X * np.arange(len(shares))) @ columns).astype(int)
        with rows:
            law = cells.mask(X @ columns > 0).to_event(1)
            numpyro.sample("categories", law, obs=levels if observed else None)
