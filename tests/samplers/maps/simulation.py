"""Parameters and data from the prior of the map model, in NumPy that shares nothing with it."""

import numpy as np
from scipy.special import expit

from samplers.maps import Design, NoisePrior
from samplers.scales import Laplace
from samplers.tloho import Prior
from tests.samplers.forest.simulation import lattice_edges, prior_partitions

SIDE, P = 8, 64
EDGES = lattice_edges(SIDE)
ROW, COLUMN = np.divmod(np.arange(P), SIDE)
_rng = np.random.default_rng(0)
EXPOSURE, SEEN = _rng.integers(1, 9, P).astype(float), _rng.random(P) > 0.1
OFFSET, STRAY = -0.3, (1.5, 2.0)
LAPLACIAN = np.diag(np.bincount(EDGES.ravel())).astype(float)
LAPLACIAN[tuple(EDGES.T)] = LAPLACIAN[tuple(EDGES.T[::-1])] = -1
LAPLACIAN /= 2 * len(EDGES) / P
RHOS = np.array([0.0, 0.6, 0.95])
PRECISIONS = np.array([(1 - rho) * np.eye(P) + rho * LAPLACIAN for rho in RHOS])
DESIGN = Design(
    np.column_stack([np.ones(P), _rng.normal(size=P), np.cos(ROW / 2), np.cos(COLUMN / 2)]),
    np.array([0.5, 0.4, 0, 0]),
    np.array([[0, 0, 0.1, 0.02], [0, 0, 0.05, 0.05], [0, 0, 0.01, 0.1]]),
)
NOISE = NoisePrior(
    RHOS,
    np.array([0.3, 0.3, 0.4]),
    np.linalg.slogdet(PRECISIONS)[1],
    np.array([0.02, 0.15]),
    np.array([0.6, 0.4]),
    background_chance=0.6,
    dispersion_chance=0.7,
    dispersion_scale=0.4,
)
PRIOR = Prior(0.4, 0.1, Laplace(1.0), noise_shape=3.0, noise_rate=2.0)


def simulate(family, count, toll=0.0, seed=0):
    """Return ``count`` draws of every parameter, and of y."""
    rng = np.random.default_rng(seed)
    labels = prior_partitions(rng, EDGES, PRIOR.c, 3 * count)
    rho = rng.choice(3, len(labels), p=NOISE.correlation_chances)
    borders = np.count_nonzero(np.diff(labels[:, EDGES]), axis=(1, 2))
    kept = np.flatnonzero(rng.random(len(labels)) < np.exp(-toll * RHOS[rho] * borders))[:count]
    d = {"labels": labels[kept], "rho": rho[kept]}
    d["sizes"] = np.array([np.bincount(row, minlength=P) for row in d["labels"]])
    d["share"] = rng.choice(2, count, p=NOISE.share_chances)
    if family == "gaussian":
        d["dispersed"], d["variance"] = np.ones(count, bool), 2.0 / rng.gamma(3.0, size=count)
        d["unit"] = d["variance"]
    else:
        d["dispersed"], d["unit"] = rng.random(count) < 0.7, np.ones(count)
        d["variance"] = np.where(d["dispersed"], rng.exponential(0.4, count) ** 2, 1e-12)
    d["tau"] = PRIOR.tau0 * np.abs(rng.standard_cauchy(count))
    d["precision"] = 1 / rng.exponential(2.0, (count, P))
    spread = (d["tau"] ** 2 * d["unit"])[:, None] / d["precision"] / np.maximum(d["sizes"], 1)
    d["value"] = rng.normal(0, np.sqrt(spread)) * (d["sizes"] > 0)
    d["present"], d["scale"] = rng.random(count) < 0.6, np.abs(rng.standard_cauchy(count))
    d["roughness"] = rng.integers(3, size=count)
    sizes = (d["present"] * d["scale"])[:, None] * DESIGN.spectra[d["roughness"]]
    d["coef"] = rng.normal(0, DESIGN.deviations + sizes)
    roots = np.linalg.cholesky(np.linalg.inv(PRECISIONS))[d["rho"]]
    d["noise"] = np.einsum("nij,nj->ni", roots, rng.normal(size=(count, P)))
    d["noise"] *= np.sqrt(d["variance"][:, None] / (EXPOSURE if family == "gaussian" else 1))
    d["outlier"] = SEEN & (rng.random((count, P)) < NOISE.shares[d["share"], None])

    level = OFFSET + d["coef"] @ DESIGN.columns.T + d["noise"]
    level += np.take_along_axis(d["value"], d["labels"], 1)
    if family == "gaussian":
        y = np.where(d["outlier"], STRAY[0] + STRAY[1] * rng.standard_cauchy(level.shape), level)
    elif family == "poisson":
        own = rng.gamma(STRAY[0], 1 / STRAY[1], level.shape)
        y = rng.poisson(EXPOSURE * np.where(d["outlier"], own, np.exp(np.minimum(level, 30))))
    else:
        own = rng.beta(*STRAY, level.shape)
        y = rng.binomial(EXPOSURE.astype(int), np.where(d["outlier"], own, expit(level)))
    return d | {"y": np.where(SEEN, y, np.nan)}
