"""The T-LoHo posterior of a tiny problem by brute force, sharing no code with the sampler."""

from collections import defaultdict
from functools import cache
from itertools import combinations
from math import comb

import numpy as np
from scipy import stats
from scipy.special import expit

N_NODES = 6
GRAPHS = {  # edges and weights
    "chain": ([(0, 1), (1, 2), (2, 3), (3, 4), (4, 5)], [1, 1, 1, 1, 1]),
    "cycles": ([(0, 1), (1, 2), (3, 4), (4, 5), (0, 3), (1, 4), (2, 5)], [1, 3, 1, 0.5, 2, 1, 4]),
    "islands": ([(0, 1), (1, 2), (2, 3), (0, 3), (0, 2), (3, 4)], [1, 1, 1, 1, 1, 1]),
}


def pieces(edges):
    """Label each node by the lowest node it is joined to."""
    labels = list(range(N_NODES))
    for a, b in edges:
        low, high = sorted((labels[a], labels[b]))
        labels = [low if label == high else label for label in labels]
    return tuple(labels)


@cache
def partition_prior(name, c):
    """Sum over every spanning forest and every set of cuts."""
    edges, weights = GRAPHS[name]
    size = N_NODES - len(set(pieces(edges)))
    prior = defaultdict(float)
    for forest in combinations(edges, size):
        if pieces(forest) == pieces(edges):
            weight = np.prod([weights[edges.index(edge)] for edge in forest])
            for n_cuts in range(size + 1):
                for kept in combinations(forest, size - n_cuts):
                    prior[pieces(kept)] += weight * (1 - c) ** n_cuts / comb(size, n_cuts)
    total = sum(prior.values())
    return {partition: weight / total for partition, weight in prior.items()}


@cache
def _sorted_scales(shrinkage):
    rng, n = np.random.default_rng(0), 1_000_000
    if shrinkage == "horseshoe":
        return stats.halfcauchy.ppf((np.arange(n) + 0.5) / n)
    variance = {
        "laplace": lambda: rng.exponential(2, n),
        "neg": lambda: rng.exponential(1, n) / rng.gamma(1, 4, n),
        "dirichlet_laplace": lambda: rng.exponential(2, n) * rng.gamma(0.5, 2, n) ** 2,
    }[shrinkage]()
    return np.sort(np.sqrt(variance))


def _scale_points(prior, n):
    """Return quasi-random draws of τ (n,) and of the λ's (n, N_NODES) from their priors."""
    points = stats.qmc.Sobol(N_NODES + 1, seed=0).random(n)
    scales = _sorted_scales(prior.shrinkage.name)
    tau = stats.halfcauchy.ppf(points[:, 0], scale=prior.tau0)
    return tau, scales[(points[:, 1:] * len(scales)).astype(int)]


def _members(partition):
    return np.array(partition) == np.unique(partition)[:, None]


def gaussian_evidence(X, y, prior, n_points):
    """Return τ at each point, and a function from a partition to p(y | point)."""
    tau, scales = _scale_points(prior, n_points)

    def evidence(partition):
        members = _members(partition)
        columns = members @ X.T / np.sqrt(members.sum(axis=1))[:, None]
        variances = (tau[:, None] * scales[:, : len(members)]) ** 2
        outer = columns[:, :, None] * columns[:, None, :]
        covariance = np.eye(len(y)) + np.tensordot(np.minimum(variances, 1e10), outer, 1)
        quadratic = np.linalg.solve(covariance, y) @ y
        shape = len(y) / 2 + prior.noise_shape
        return np.linalg.det(covariance) ** -0.5 * (quadratic / 2 + prior.noise_rate) ** -shape

    return tau, evidence


def count_evidence(family, y, exposure, offset, prior, n_points):
    """The same for counts."""

    def density(values):
        if family == "poisson":
            pmf = stats.poisson.pmf(y[:, None], exposure[:, None] * np.exp(offset + values))
        else:
            pmf = stats.binom.pmf(y[:, None], exposure[:, None], expit(offset + values))
        return np.where(np.isnan(y)[:, None], 1.0, pmf)

    return node_evidence(density, prior, n_points)


def node_evidence(density, prior, n_points):
    """The same for any (nodes, values) density, with each cluster's value integrated on a grid."""
    tau, scales = _scale_points(prior, n_points)
    values = np.sinh(np.linspace(-14, 14, 1401)) / 1e3
    pmf = density(values)
    deviations = np.geomspace(1e-4, 1e4, 400)
    borders = np.concatenate([[-np.inf], (values[1:] + values[:-1]) / 2, [np.inf]])
    masses = np.diff(stats.norm.cdf(borders / deviations[:, None]), axis=1)

    def evidence(partition):
        result = 1.0
        for members, scale in zip(_members(partition), scales.T, strict=False):
            table = masses @ pmf[members].prod(axis=0)
            where = np.log(tau * scale / np.sqrt(members.sum()))
            result = result * np.interp(where, np.log(deviations), table)
        return result

    return tau, evidence


def posterior(name, c, tau, evidence):
    """Return the probability of each partition, and that τ < 1."""
    joint = {key: weight * evidence(key) for key, weight in partition_prior(name, c).items()}
    total = sum(joint.values())
    exact = {key: points.sum() / total.sum() for key, points in joint.items()}
    return exact, total[tau < 1].sum() / total.sum()


def worst_error(draws, exact, small_tau=None, n_batches=40):
    """Return the largest |z| among the frequencies of partitions, of K and of τ < 1.

    Standard errors are batch means', at least those of independent draws, plus the oracle's own
    half a percent. A partition outside the prior's support, such as one with a cluster that is
    not connected, raises KeyError.
    """
    labels = draws["labels"].reshape(-1, N_NODES)
    lowest = (labels[:, :, None] == labels[:, None, :]).argmax(axis=2)
    seen, which = np.unique(lowest, axis=0, return_inverse=True)
    position = {key: index for index, key in enumerate(exact)}
    index = np.array([position[tuple(row)] for row in seen])[which.ravel()]
    chances, counts = np.array(list(exact.values())), np.array([len(set(key)) for key in exact])
    assert (counts[index] == draws["n_clusters"].ravel()).all()
    events = [index == i for i in range(len(exact))] + [counts[index] == k for k in set(counts)]
    expected = [*chances, *(chances[counts == k].sum() for k in set(counts))]
    if small_tau is not None:
        events, expected = [*events, draws["tau"].ravel() < 1], [*expected, small_tau]
    batches, expected = np.reshape(events, (len(events), n_batches, -1)).mean(2), np.array(expected)
    variance = np.maximum(batches.var(axis=1, ddof=1) / n_batches, 2 * expected / len(labels))
    variance += (0.005 * expected) ** 2 + (2 / len(labels)) ** 2
    return np.max(np.abs(batches.mean(axis=1) - expected) / np.sqrt(variance))
