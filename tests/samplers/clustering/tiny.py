"""A three-row problem, and its posterior by importance sampling on the NumPyro model."""

import jax
import numpy as np
from numpyro.infer.util import log_density
from scipy import stats
from scipy.special import softmax

from bscc_models import Graph, clustering_problem
from bscc_models.models.clustering import convex_clustering
from samplers.scales import NEG, DirichletLaplace, Horseshoe, Laplace

X = np.array([[1.2, 0.1], [0.7, -0.5], [-1.9, 0.4]])
GRAPH = Graph.from_edges([(0, 1), (0, 2), (1, 2)], weights=[1.3, 0.6, 1.0])
PRIORS = {
    "laplace": Laplace(0.8),
    "neg": NEG(2.0, 1.3),
    "horseshoe": Horseshoe(0.7),
    "dirichlet_laplace": DirichletLaplace(1.2),
}
FORMULATIONS = ["paper", "calibrated"]


def tiny_problem(prior, formulation="paper", table=X, **changes):
    settings = {"feature_prior": prior, "feature_weights": [0.5, 1.4], **changes}
    problem = clustering_problem(table, GRAPH, prior=prior, formulation=formulation, **settings)
    return problem._replace(noise_freedom=np.float64(4), noise_squares=np.float64(2))


def model_density(problem, sites):
    return log_density(convex_clustering, (problem,), {}, sites)[0]


_densities = jax.jit(jax.vmap(model_density, (None, 0)))


def scipy_scales(prior, q, size, rng):
    """Draw a hierarchy as the paper prints it; return its sites and their log density."""
    shape = (size, len(q))
    if isinstance(prior, Laplace):
        law = stats.invgamma((q + 1) / 2, scale=prior.rate**2 / 2)
        precision = law.rvs(shape, rng)
        return {"precision": precision}, law.logpdf(precision).sum(axis=1)
    if isinstance(prior, NEG):
        top = stats.gamma(prior.shape, scale=prior.scale**-2)
    else:
        top = (
            stats.gamma(0.5)
            if isinstance(prior, Horseshoe)
            else stats.chi2(2 * prior.concentration)
        )
    auxiliary = top.rvs(shape, rng)
    if isinstance(prior, Horseshoe):
        law = stats.gamma(0.5, scale=1 / (prior.scale**2 * auxiliary))
    else:
        rate = auxiliary if isinstance(prior, NEG) else 1 / (2 * auxiliary**2)
        law = stats.invgamma((q + 1) / 2, scale=rate)
    precision = law.rvs(shape, rng)
    density = top.logpdf(auxiliary) + law.logpdf(precision)
    return {"precision": precision, "auxiliary": auxiliary}, density.sum(axis=1)


def summaries(sites):
    """Bounded functions of every site, side by side on the last axis."""
    lead = sites["sigma2"].shape
    centers = np.tanh(sites["centers"]).reshape(*lead, -1)
    scales = [a.reshape(*lead, -1) for name, a in sorted(sites.items()) if name != "centers"]
    return np.concatenate([centers, centers**2, *(a / (1 + a) for a in scales)], axis=-1)


def oracle(problem, size=200_000):
    """Posterior means of `summaries`, and their errors.

    The proposal only has to be close: the weights come from the model's own density.
    """
    rng, (n, p) = np.random.default_rng(1), problem.X.shape
    sites, log_proposal, strengths = {}, 0.0, {"feature": np.zeros((size, p))}
    for name, factors in (("edge", problem.edges), ("feature", problem.features)):
        if factors is not None:
            drawn, density = scipy_scales(factors.prior, factors.exponent, size, rng)
            sites |= {f"{name}_{site}": a for site, a in drawn.items()}
            log_proposal += density
            strengths[name] = np.minimum(factors.weight**2 * drawn["precision"], 1e9)
    incidence = GRAPH.incidence().toarray()
    laplacian = np.einsum("ei,se,ek->sik", incidence, strengths["edge"], incidence)
    seen = np.ones((p, n)) if problem.observed is None else problem.observed.T * 1.0
    diagonal = seen + strengths["feature"][:, :, None]
    precision = laplacian[:, None] + diagonal[..., None] * np.eye(n)
    x = seen * problem.X.T
    mean = np.linalg.solve(precision, x[..., None])[..., 0]
    noise = stats.invgamma(0.3 * (4 + n * p), scale=(2 + (x * (x - mean)).sum(axis=(1, 2))) * 0.35)
    sites["sigma2"] = sigma2 = noise.rvs(size, rng)
    root, shocks = np.linalg.cholesky(precision), rng.normal(size=(size, p, n))
    offsets = np.linalg.solve(root.swapaxes(2, 3), shocks[..., None])[..., 0]
    sites["centers"] = (mean + np.sqrt(sigma2)[:, None, None] * offsets).swapaxes(1, 2)
    log_proposal += noise.logpdf(sigma2) - (n * p * np.log(sigma2) + (shocks**2).sum((1, 2))) / 2
    log_proposal += np.log(np.diagonal(root, axis1=2, axis2=3)).sum(axis=(1, 2))

    with jax.enable_x64(True):
        weights = softmax(np.asarray(_densities(problem, sites)) - log_proposal)
    assert 1 / (weights @ weights) > 3000
    values = summaries(sites)
    expected = weights @ values
    return expected, np.sqrt(weights**2 @ (values - expected) ** 2)
