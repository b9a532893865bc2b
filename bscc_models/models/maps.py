"""T-LoHo's regions among covariates, a smooth background, correlated noise and outliers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from bscc_models.models.scales import sample_precision
from bscc_models.models.sites import sample_array
from bscc_models.models.tloho import ForestPartition
from samplers.forest.topology import Topology
from samplers.maps import Design, MapProblem, NoisePrior
from samplers.maps.precision import mean_degree
from samplers.maps.state import NO_DISPERSION
from samplers.tloho import Prior


def noisy_regions(
    graph: Topology,
    design: Design,
    noise: NoisePrior,
    y: Array | None = None,
    *,
    family: str = "gaussian",
    exposure: Any = 1.0,
    offset: Any = 0.0,
    seen: Any = True,
    stray: tuple[Any, Any] = (1.0, 1.0),
    prior: Prior = Prior(noise_shape=2.0, noise_rate=1.0),  # noqa: B008 (a tuple)
) -> None:
    """One observation at each node, whose level is covariates + background + region + noise.

    The noise has the precision ((1 - ρ)I + ρL/d)/σ² of Leroux, Lei and Breslow (2000), which is
    formed densely here. `samplers.maps.MapKernel` samples the model at any size.
    `Predictive` ignores the factor ``toll``, so it simulates the prior if ``noise.toll`` is 0.

    Parameters
    ----------
    graph, design, noise, prior
        As in `samplers.maps.MapProblem`.
    y : (p,), optional
        Finite; None simulates it.
    family : {"gaussian", "poisson", "binomial"}
    exposure, offset, seen : scalars or (p,)
        Precision weights, exposures or trials; what is added to the level; where y counts.
    stray : (a, b)
        An outlier is Cauchy(a, b), or has a Gamma(a, b) rate or a Beta(a, b) chance.
    """
    n_nodes, nodes = graph.n_nodes, numpyro.plate("node", graph.n_nodes)
    exposure, (a, b) = jnp.broadcast_to(exposure, n_nodes), stray

    rho = _on_grid("correlation", noise.correlations, noise.correlation_chances)
    if family == "gaussian":
        sigma2 = sample_array("sigma2", dist.InverseGamma(prior.noise_shape, prior.noise_rate))
    else:
        dispersed = sample_array("dispersed", dist.Bernoulli(noise.dispersion_chance))
        sigma = sample_array("dispersion", dist.Exponential(1 / noise.dispersion_scale))
        sigma2 = numpyro.deterministic("sigma2", dispersed * sigma**2)
    covariance = jnp.maximum(sigma2, NO_DISPERSION) * jnp.linalg.inv(_leroux(graph, rho))

    labels = sample_array("labels", ForestPartition(graph, prior.c))
    numpyro.factor("toll", -noise.toll * rho * jnp.count_nonzero(jnp.diff(labels[graph.edges])))
    sizes = jnp.bincount(labels, length=n_nodes)
    numpyro.deterministic("n_clusters", jnp.count_nonzero(sizes))
    tau = sample_array("tau", dist.HalfCauchy(prior.tau0))
    local = sample_precision("local", prior.shrinkage, jnp.ones(n_nodes))
    spread = tau**2 * (sigma2 if family == "gaussian" else 1.0) / (local * jnp.maximum(sizes, 1))
    value = sample_array("cluster_value", dist.Normal(0.0, jnp.sqrt(spread)).to_event(1))

    present = sample_array("has_background", dist.Bernoulli(noise.background_chance))
    scale = numpyro.deterministic(
        "background_scale", present * sample_array("size", dist.HalfCauchy(1))
    )
    roughness = sample_array("roughness", dist.Categorical(logits=jnp.zeros(len(design.spectra))))
    with numpyro.plate("column", len(design.deviations)):
        unit_coef = sample_array("unit_coef", dist.Normal(0.0, 1.0))
    deviations = design.deviations + scale * jnp.asarray(design.spectra)[roughness]
    coef = numpyro.deterministic("coef", deviations * unit_coef)
    mean = offset + design.columns @ coef + value[labels]

    share = _on_grid("outlier_share", noise.shares, noise.share_chances)
    with nodes:
        outlier = sample_array("outlier", dist.Bernoulli(share * seen)).astype(bool)

    if family == "gaussian":
        with nodes:  # a Cauchy law is a normal one of this variance
            wide = sample_array("outlier_variance", dist.InverseGamma(0.5, jnp.square(b) / 2))
        usual = seen & ~outlier  # an unseen y is a standard normal that touches nothing
        root = usual / jnp.sqrt(exposure)
        alone = jnp.where(outlier, wide, 1.0) * ~usual
        centre = jnp.where(outlier, a, mean * usual)
        law = dist.MultivariateNormal(centre, root * covariance * root[:, None] + jnp.diag(alone))
        numpyro.sample("y", law, obs=y)
        return
    level = mean + sample_array("noise", dist.MultivariateNormal(jnp.zeros(n_nodes), covariance))
    with nodes:
        if family == "poisson":
            own = sample_array("outlier_rate", dist.Gamma(a, b))
            count = dist.Poisson(
                exposure * jnp.where(outlier, own, jnp.exp(jnp.clip(level, -600, 600)))
            )
        else:
            own = sample_array("outlier_rate", dist.Beta(a, b))
            chance = jnp.where(outlier, own, jax.nn.sigmoid(level))
            count = dist.Binomial(exposure.astype(int), chance)
        numpyro.sample("y", count.mask(seen), obs=y)


def map_model(problem: MapProblem) -> None:
    """`noisy_regions` with the one argument that its kernel takes."""
    data = problem.data
    noisy_regions(
        problem.graph,
        problem.design,
        problem.noise,
        data.y,
        family=data.name,
        exposure=data.exposure,
        offset=data.offset,
        seen=data.seen,
        stray=(data.stray_a, data.stray_b),
        prior=problem.prior,
    )


def _leroux(graph: Topology, rho: Array) -> Array:
    first, second = jnp.asarray(graph.edges).T
    adjacency = jnp.zeros((graph.n_nodes,) * 2).at[first, second].add(first != second)
    adjacency += adjacency.T
    laplacian = (jnp.diag(adjacency.sum(axis=1)) - adjacency) / mean_degree(graph)
    return (1 - rho) * jnp.eye(graph.n_nodes) + rho * laplacian


def _on_grid(name: str, values: Array, chances: Array) -> Array:
    index = sample_array(f"{name}_index", dist.Categorical(jnp.asarray(chances)))
    return numpyro.deterministic(name, jnp.asarray(values)[index])
