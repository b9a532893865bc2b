"""What the map kernel is given, and what it carries from sweep to sweep."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from samplers.forest.clusters import Clusters
from samplers.forest.topology import Topology
from samplers.maps.families import Family
from samplers.padding import pad
from samplers.tloho.state import Position, Prior

NO_DISPERSION = 1e-12  # the variance that stands for none, so that the noise keeps its shape


class Design(NamedTuple):
    """The columns of the mean beside the regions, whose coefficients are normal around 0.

    Attributes
    ----------
    columns : (p, J)
        The first is constant.
    deviations : (J,)
        The prior standard deviations of the baseline and the covariates' effects; 0 elsewhere.
    spectra : (S, J)
        Those of the background's coefficients at scale 1, for each of its S equally likely
        degrees of roughness; 0 elsewhere.
    """

    columns: Array
    deviations: Array
    spectra: Array


class NoisePrior(NamedTuple):
    """The priors of all that the paper's model lacks. A chance of 0 turns a part off.

    Attributes
    ----------
    correlations, correlation_chances, log_dets : (R,)
        The values of ρ, their probabilities, and log |(1 - ρ)I + ρL/d| for each, where L is the
        graph's unweighted Laplacian and d its mean degree.
    shares, share_chances : (O,)
        The values of the share of outliers, and their probabilities.
    background_chance : scalar
        That there is a background, whose scale is then HalfCauchy(1).
    dispersion_chance, dispersion_scale : scalar
        That counts have noise, whose σ is then exponential with this mean.
    toll : scalar
        The prior is multiplied by exp(-toll × ρ) for each edge between two regions. Correlated
        noise draws long faint borders by itself, and the forest prior charges little for length.
    """

    correlations: Array
    correlation_chances: Array
    log_dets: Array
    shares: Array
    share_chances: Array
    background_chance: float | Array
    dispersion_chance: float | Array
    dispersion_scale: float | Array = 0.3
    toll: float | Array = 0.0


class MapProblem(NamedTuple):
    """The one argument of `MapKernel`.

    Attributes
    ----------
    suspects : (p,)
        The nodes that start as outliers.
    rounds : int
        How often a sweep redraws the forest and moves the borders, which are slowest to mix.
    settling : int
        For this many sweeps of warm-up the outliers stay as they start, with no background and
        no correlation. Regions are far easier to merge than to find, so a chain starts with many.
        For twice as many sweeps more, those cannot keep the background off or ρ low.
    """

    graph: Topology
    data: Family
    design: Design
    noise: NoisePrior
    suspects: Array
    prior: Prior = Prior()
    rounds: int | Array = 2
    settling: int | Array = 40

    def padded(self, n_nodes: int | None = None, n_columns: int | None = None) -> "MapProblem":
        """Return a problem of a shared size with the same posterior, on the host.

        Idle nodes have no noise, and idle columns have coefficients of 0.
        """
        graph, (columns, deviations, spectra) = self.graph.padded(n_nodes), self.design
        size, width = graph.n_nodes, n_columns or len(deviations)
        design = Design(
            pad(columns, size, width), pad(deviations, width), pad(spectra, len(spectra), width)
        )
        return self._replace(
            graph=graph,
            data=self.data.padded(size),
            design=design,
            suspects=pad(self.suspects, size),
        )


class Background(NamedTuple):
    """Whether there is a background; if not, the other two follow their priors."""

    present: Array
    log_scale: Array
    roughness: Array

    def deviations(self, design: Design) -> Array:
        """Return the prior standard deviation of each column's coefficient."""
        scale = jnp.where(self.present, jnp.exp(self.log_scale), 0.0)
        return design.deviations + scale * design.spectra[self.roughness]


class Tangent(NamedTuple):
    """A quadratic near each count's log likelihood, around the level ``anchor``; each is (p,)."""

    anchor: Array
    slope: Array
    curvature: Array

    @classmethod
    def at(cls, level: Array, data: Family) -> "Tangent":
        return cls(level, *data.expand(level))


class MapPosition(NamedTuple):
    """One state of a chain.

    Attributes
    ----------
    regions : Position
        As in the paper's kernel. Its ``sigma2`` is ``variance`` for measurements, and else 1.
    correlation, share : scalar
        Indices into the prior's grids.
    tangent : Tangent
        Its mean over the last sweeps of warm-up.
    """

    regions: Position
    coef: Array
    background: Background
    noise: Array
    variance: Array
    dispersed: Array
    correlation: Array
    outlier: Array
    share: Array
    tangent: Tangent

    @property
    def clusters(self) -> Clusters:
        return self.regions.clusters

    def with_clusters(self, clusters: Clusters) -> "MapPosition":
        return self._replace(regions=self.regions._replace(clusters=clusters))

    def mean(self, design: Design) -> Array:
        """Return each node's level less its noise."""
        return design.columns @ self.coef + self.clusters.slots.value[self.clusters.labels]
