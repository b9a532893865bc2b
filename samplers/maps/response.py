"""How the density responds when the mean moves and the noise gives way.

A change Δ of the mean takes ``grip`` × Δ from the noise and adds the rest to the level. The grip is
1 at a measurement, 0 at a node that is missing or an outlier, and in between at a count. It depends
on nothing that these moves change, so each is a shear, with no Jacobian. The log density is then
quadratic in Δ, but for the `remainder` of the counts' likelihood, which a second acceptance test
makes up for (Christen and Fox, 2005).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from samplers.forest.topology import Topology
from samplers.maps.families import Family
from samplers.maps.precision import Precision, neighbor_sums, precision_at
from samplers.maps.state import MapPosition, MapProblem


class Response(NamedTuple):
    """The quadratic gᵀΔ - ΔᵀAΔ/2.

    Attributes
    ----------
    fitted : (p,)
        The nodes whose observation depends on their level.
    anchor, slope, curvature : (p,)
        Their `Tangent`; 0 at the other nodes.
    toll : scalar
        What each edge between two regions costs at the present ρ.
    """

    graph: Topology
    data: Family
    precision: Precision
    fitted: Array
    anchor: Array
    slope: Array
    curvature: Array
    grip: Array
    toll: Array

    @property
    def pull(self) -> Array:
        """How much weighted noise a unit change takes."""
        return self.grip * self.data.root_weight

    @property
    def ties(self) -> Array:
        """Minus the entry of A on each edge."""
        first, second = self.graph.edges.T
        return self.precision.coupling * self.pull[first] * self.pull[second]

    @property
    def diagonal(self) -> Array:
        """The diagonal of A."""
        return self.pull**2 * self.precision.diagonal + (1 - self.grip) ** 2 * self.curvature

    def times(self, columns: Array) -> Array:
        """Multiply ``columns`` (p, J) by A."""
        pull = self.pull[:, None]
        across = pull * neighbor_sums(self.graph, pull * columns)
        return self.diagonal[:, None] * columns - self.precision.coupling * across

    def gradient(self, noise: Array, level: Array) -> Array:
        """Return g."""
        weighted = noise * self.data.root_weight
        strain = self.precision.diagonal * weighted
        strain -= self.precision.coupling * neighbor_sums(self.graph, weighted)
        slope = self.slope - self.curvature * (level - self.anchor)
        return self.pull * strain + (1 - self.grip) * slope

    def moved(self, noise: Array, level: Array, change: Array) -> tuple[Array, Array, Array]:
        """Return the noise and the level after a change, and the log density that g and A miss."""
        after = level + (1 - self.grip) * change
        return noise - self.grip * change, after, self._remainder(after) - self._remainder(level)

    def _remainder(self, level: Array) -> Array:
        gap = level - self.anchor
        quadratic = gap * (self.slope - self.curvature * gap / 2)
        return jnp.sum(self.data.log_likelihood(level) - quadratic, where=self.fitted)


def response_at(position: MapPosition, problem: MapProblem) -> Response:
    """Return the response at the present outliers, ρ and σ²."""
    data, precision = problem.data, precision_at(position, problem)
    fitted = data.seen & ~position.outlier
    anchor, slope, curvature = (jnp.where(fitted, each, 0.0) for each in position.tangent)
    grip = jnp.where(fitted, data.grip(curvature, precision.diagonal), 0.0)
    toll = problem.noise.toll * problem.noise.correlations[position.correlation]
    return Response(problem.graph, data, precision, fitted, anchor, slope, curvature, grip, toll)
