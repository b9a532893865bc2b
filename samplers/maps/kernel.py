"""The kernel for regions among covariates, a background, correlated noise and outliers."""

from dataclasses import dataclass, replace
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from samplers.forest.loops import repeat
from samplers.forest.spanning import leaves_first
from samplers.kernel import SCALAR_LOOPS, SweepKernel
from samplers.maps.borders import move_borders
from samplers.maps.coefficients import update_coefficients, walk_values
from samplers.maps.cuts import scan_cuts
from samplers.maps.noise import rescale_noise, update_law, update_nodes
from samplers.maps.response import response_at
from samplers.maps.state import NO_DISPERSION, Background, MapPosition, MapProblem, Tangent
from samplers.random.streams import light_key
from samplers.tloho.kernel import MOST_CLUSTERS
from samplers.tloho.scales import trade_scales, update_local_scales
from samplers.tloho.slots import first_position, is_full, region_sites, with_room

_FAST_ADAPTING, _SLOW_ADAPTING = 0.05, 0.015
_SHEDDING = 3  # times the sweeps of settling, in which a chain loses its spare regions


@dataclass(frozen=True)
class MapKernel(SweepKernel):
    """Sample the posterior of a `MapProblem`.

    Its sites are those of `TLoHoKernel`, and ``coef`` (J,), ``noise`` and ``outlier`` (p,),
    ``sigma2``, ``correlation``, ``outlier_share``, ``background_scale`` and ``roughness``. The
    background's scale is 0 where there is none, and so is σ² for counts without noise.

    Parameters
    ----------
    capacity, max_capacity : int
        As in `TLoHoKernel`.
    """

    capacity: int = 48
    max_capacity: int = MOST_CLUSTERS

    def needs_cpu(self, problem: object) -> str | None:
        return SCALAR_LOOPS

    def start(self, key: Array, problem: MapProblem) -> MapPosition:
        """Start from a random partition, with neither background nor correlation."""
        region_key, law_key = jax.random.split(light_key(key))
        graph, data, zero = problem.graph, problem.data, jnp.zeros((), int)
        size, rough = jax.random.uniform(law_key, (2,))
        dispersed = jnp.asarray(not data.is_count) | (problem.noise.dispersion_chance > 0)
        ones, zeros = graph.is_real[:, None].astype(float), jnp.zeros(graph.n_nodes)
        roughness = (rough * len(problem.design.spectra)).astype(int)
        return MapPosition(
            regions=first_position(region_key, graph, ones, self.capacity, problem.prior),
            coef=jnp.zeros_like(problem.design.deviations),
            background=Background(jnp.bool_(False), 2 * size - 2, roughness),
            noise=zeros,
            variance=jnp.where(dispersed, 0.1 if data.is_count else 1.0, NO_DISPERSION),
            dispersed=dispersed,
            correlation=zero,
            outlier=problem.suspects & data.seen,
            share=zero,
            tangent=Tangent.at(data.offer(zeros, zeros, zeros + 1, zeros, zeros + 0.5).noise, data),
        )

    def sweep(
        self,
        key: Array,
        position: MapPosition,
        problem: MapProblem,
        iteration: Array,
        warming: Array,
    ) -> tuple[MapPosition, dict[str, Array]]:
        keys = iter(jax.random.split(light_key(key), 6))
        settling = warming & (iteration < problem.settling)
        shedding = warming & (iteration < _SHEDDING * problem.settling)
        lenient = problem._replace(
            noise=problem.noise._replace(toll=~shedding * problem.noise.toll)
        )
        position, level = _update_noise(next(keys), position, lenient, settling)
        response = response_at(position, problem)
        stiffened = response.times(problem.design.columns)

        position, level, n_moved = move_borders(
            next(keys), position, level, response, problem.rounds
        )
        order = leaves_first(position.regions.parent)
        position = position._replace(regions=position.regions._replace(order=order))
        position, level = scan_cuts(next(keys), position, level, problem, response, stiffened)

        chance = jnp.asarray(problem.noise.background_chance)
        chance = jnp.where(shedding, ~settling * jnp.ceil(chance), chance)
        position, level, accepted = update_coefficients(
            next(keys), position, level, problem, response, stiffened, chance, warming
        )
        if problem.data.is_count:
            position, level = walk_values(next(keys), position, level, problem, response)
        trade_key, local_key = jax.random.split(next(keys))
        regions = trade_scales(trade_key, position.regions, problem.prior)
        regions = update_local_scales(local_key, regions, problem.prior.shrinkage)

        regions = regions._replace(peak=jnp.where(shedding, 0, regions.peak))
        rate = warming * jnp.where(shedding, _FAST_ADAPTING, _SLOW_ADAPTING)
        now = Tangent.at(level, problem.data)
        tangent = jax.tree.map(lambda old, new: old + rate * (new - old), position.tangent, now)
        return position._replace(regions=regions, tangent=tangent), {
            "nodes_moved": n_moved,
            "values_accepted": accepted,
            "capacity_reached": jnp.asarray(is_full(regions)),
        }

    def sites(self, position: MapPosition, problem: MapProblem) -> dict[str, Array]:
        present, log_scale, roughness = position.background
        return {
            **region_sites(position.regions, problem.prior),
            "coef": position.coef,
            "noise": position.noise.astype(jnp.float32),
            "outlier": position.outlier,
            "sigma2": position.variance * position.dispersed,
            "correlation": problem.noise.correlations[position.correlation],
            "outlier_share": problem.noise.shares[position.share],
            "background_scale": jnp.exp(log_scale) * present,
            "roughness": roughness,
        }

    def grow(self, before: MapPosition, after: MapPosition) -> tuple[Self, MapPosition] | None:
        """Make more room if the chain was ever full."""
        roomier = with_room(before.regions, after.regions, self.max_capacity)
        if roomier is None:
            return None
        return replace(self, capacity=roomier.clusters.capacity), before._replace(regions=roomier)


def _update_noise(
    key: Array, position: MapPosition, problem: MapProblem, settling: Array
) -> tuple[MapPosition, Array]:
    """Return the position with its noise redrawn, and the levels."""
    mean = position.mean(problem.design)

    def once(index: Array, position: MapPosition) -> MapPosition:
        node_key, law_key, scale_key = jax.random.split(jax.random.fold_in(key, index), 3)
        position = update_nodes(node_key, position, problem, mean, settling)
        position = update_law(law_key, position, problem, settling)
        if problem.data.is_count:
            return rescale_noise(scale_key, position, problem, mean)
        return position

    position = repeat(2 if problem.data.is_count else 1, once, position)
    return position, mean + position.noise
