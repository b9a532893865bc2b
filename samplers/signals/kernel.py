"""The kernel for several signals that share one partition."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from samplers.forest.collapsed import first_partition
from samplers.forest.kernel import PartitionKernel
from samplers.forest.kinds import Vector
from samplers.forest.spanning import leaves_first, uniform_forest
from samplers.random.streams import light_key, open_stream
from samplers.signals.borders import shift_borders
from samplers.signals.cuts import recut
from samplers.signals.means import update_coefficients, update_spread
from samplers.signals.nodes import Gaps, update_nodes
from samplers.signals.state import Field, SignalPosition, SignalProblem
from samplers.signals.unmixing import update_unmixing

_SHEDDING = 6  # times the sweeps of settling, in which a full chain is no reason to grow


@dataclass(frozen=True)
class SignalKernel(PartitionKernel):
    """Sample the posterior of a `SignalProblem`.

    Its sites are ``labels`` and ``inflation`` (p,), ``n_clusters``, ``cluster_value``
    (capacity, d), ``coef`` (J, d), ``unmixing`` (d, d), ``source_precision`` and ``correlation``
    (d,), ``inflation_shares`` (L,), and ``imputed``, the missing cells in row-major order.
    ``inflation`` and ``correlation`` are indices into the prior's grids.
    """

    def start(self, key: Array, problem: SignalProblem) -> SignalPosition:
        """Merge nodes greedily, as if the guess were right and the noise not correlated."""
        partition_key, value_key = jax.random.split(light_key(key))
        graph, data, prior, guess = problem[:4]
        root = data.root_weight / prior.inflations[guess.inflation]
        residuals = data.y - data.columns @ guess.coef @ jnp.linalg.inv(guess.unmixing)
        sources = (
            residuals.at[data.gap_node, data.gap_signal].set(0.0, mode="drop") @ guess.unmixing
        )
        weight = (root**2 * data.n_seen / len(guess.spread))[:, None]
        features = jnp.hstack([jnp.ones_like(weight), weight, root[:, None] ** 2 * sources])
        features *= graph.is_real[:, None]
        kind, capacity = Vector(features, guess.spread), min(self.capacity, graph.n_nodes)
        partition = first_partition(partition_key, graph, kind, prior.c, capacity)
        return SignalPosition(
            partition=partition._replace(totals=partition.totals[:, :1]),
            values=kind.draw(value_key, partition.totals)["vector"] * partition.active[:, None],
            coef=guess.coef,
            noise=jnp.zeros_like(sources),
            unmixing=guess.unmixing,
            precision=prior.tau0**2 / guess.spread,
            correlation=jnp.zeros(len(guess.spread), int),
            inflation=guess.inflation.astype(jnp.int32),
            log_shares=jnp.log(prior.inflation_counts / prior.inflation_counts.sum()),
        )

    def sweep(
        self,
        key: Array,
        position: SignalPosition,
        problem: SignalProblem,
        iteration: Array,
        warming: Array,
    ) -> tuple[SignalPosition, dict[str, Array]]:
        keys = iter(jax.random.split(light_key(key), 7))
        gaps = Gaps.at(position, problem.data)
        position = update_nodes(next(keys), _refreshed(position, problem, gaps), problem, gaps)
        field = Field.at(position, problem)

        parent = uniform_forest(next(keys), problem.graph, position.partition.labels)
        position = position._replace(partition=position.partition._replace(parent=parent))
        position, n_moved = shift_borders(open_stream(next(keys)), position, problem, field, gaps)
        shedding = warming & (iteration < _SHEDDING * problem.settling)
        partition = position.partition._replace(order=leaves_first(position.partition.parent))
        position = recut(next(keys), position._replace(partition=partition), problem, field)
        partition = position.partition._replace(peak=position.partition.peak * ~shedding)

        position = position._replace(partition=partition)
        position = update_coefficients(next(keys), position, problem, field)
        position = update_spread(next(keys), position, problem, field)
        settling = warming & (iteration < problem.settling)
        position = update_unmixing(next(keys), position, problem, field, settling)
        return position, {
            "nodes_moved": n_moved,
            "capacity_reached": jnp.asarray(partition.is_full),
        }

    def sites(self, position: SignalPosition, problem: SignalProblem) -> dict[str, Array]:
        data, mixing = problem.data, jnp.linalg.inv(position.unmixing)
        nodes, signals = data.gap_node[:-1], data.gap_signal[:-1]
        sources = position.mean(data) + position.noise / position.root_precision(problem)[:, None]
        return {
            **self.partition_sites(position.partition),
            "cluster_value": position.values @ mixing,
            "coef": position.coef @ mixing,
            "unmixing": position.unmixing,
            "source_precision": position.precision,
            "correlation": position.correlation.astype(jnp.int8),
            "inflation": position.inflation.astype(jnp.int8),
            "inflation_shares": jnp.exp(position.log_shares),
            "imputed": (sources @ mixing)[nodes, signals],
        }


def _refreshed(position: SignalPosition, problem: SignalProblem, gaps: Gaps) -> SignalPosition:
    """Work out the noise of the observed cells afresh, which clears the rounding of updates."""
    data, mixing = problem.data, gaps.readers.T
    noise = (data.y - position.mean(data) @ mixing) * position.root_precision(problem)[:, None]
    cells = data.gap_node[:-1], data.gap_signal[:-1]
    noise = noise.at[cells].set((position.noise @ mixing)[cells])
    return position._replace(noise=noise @ position.unmixing * problem.graph.is_real[:, None])
