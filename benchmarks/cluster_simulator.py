"""Tables with known clusters: the paper's sparse designs, and a simulator of many kinds."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

# Rows, columns, relevant columns, their shift, and clusters. The first two are Witten and
# Tibshirani's (2010).
DESIGNS = (
    (60, 200, 50, 0.7, 3),
    (60, 1000, 50, 0.8, 3),
    (60, 500, 20, 0.8, 4),
    (60, 500, 10, 0.8, 2),
    (100, 300, 6, 1.0, 2),
)
KINDS = (
    "gaussian",
    "sparse",
    "skewed",
    "heavy",
    "nested",
    "curved",
    "mixed",
    "factor",
    "none",
    "none",
)


class Simulated(NamedTuple):
    kind: str
    X: Any
    labels: np.ndarray


def sparse_design(design: tuple, rng: np.random.Generator, noise: str = "normal") -> Simulated:
    """The first q columns are shifted. The noise is normal, "t5", or "blocks" of ten columns."""
    n, p, q, shift, k = design
    labels = np.arange(n) % k
    X = rng.standard_t(5, (n, p)) * 0.6**0.5 if noise == "t5" else rng.normal(size=(n, p))
    if noise == "blocks":
        shared = rng.normal(size=(n, p // 10 + 1)).repeat(10, axis=1)[:, : p - q]
        X[:, q:] = 0.7**0.5 * X[:, q:] + 0.3**0.5 * shared
    if k == 4:
        X[:, : q // 2] += shift * (2 * (labels % 2) - 1)[:, None]
        X[:, q // 2 : q] += shift * (2 * (labels // 2) - 1)[:, None]
    else:
        X[:, :q] += shift * np.linspace(-1, 1, k)[labels, None]
    return Simulated("sparse", X, labels)


def across_a_factor(rng: np.random.Generator, n: int = 300, p: int = 12, k: int = 4) -> Simulated:
    """Groups, and one normal factor common to all columns that holds 90% of the variance."""
    labels = np.arange(n) % k
    rest = _centres(k, p, 6, rng)[labels] + rng.normal(size=(n, p))
    factor = rng.normal(size=(n, 1)) * rng.uniform(0.8, 1.2, p)
    return Simulated("factor", rest + 3 * rest.var(axis=0).mean() ** 0.5 * factor, labels)


def simulate(seed: int) -> Simulated:
    """Return a table of the seed's kind, whose size, clusters and overlap are drawn."""
    rng, kind = np.random.default_rng([22, seed]), KINDS[seed % len(KINDS)]
    if kind == "sparse":
        k, n, q = rng.integers(2, 5), rng.integers(40, 130), _between(6, 50, rng)
        shift = rng.uniform(2.2, 4.5) * (1 + 0.45 * (k > 2)) / q**0.5
        noise = rng.choice(["normal", "normal", "t5", "blocks"])
        return sparse_design((n, _between(60, 500, rng), q, shift, k), rng, noise)
    if kind == "curved":
        return Simulated(kind, *_curves(rng))
    k = 1 if kind == "none" else rng.choice([2, 2, 3, 3, 4, 4, 5, 6, 8, 10])
    n, p = max(_between(30, 500, rng), 20 * k), _between(2, 60 if k > 1 else 200, rng)
    labels = rng.choice(k, n, p=rng.dirichlet(np.full(k, rng.choice([4, 40]))))
    if kind == "none":
        kind = rng.choice(["gaussian", "skewed", "heavy", "mixed", "factor", "uniform", "uniform"])
    X = _clouds(kind, labels, max(p, 5) if kind in ("mixed", "factor") else p, rng)
    if kind == "mixed":
        X = _with_categories(X, rng)
    elif rng.random() < 0.25:
        idle = getattr(rng, rng.choice(["normal", "uniform"]))(size=(n, _between(2, 30, rng)))
        X = np.hstack([X, idle])
    return Simulated(KINDS[seed % len(KINDS)], X, np.unique(labels, return_inverse=True)[1])


def borderline(seed: int) -> Simulated:
    """Return clusters in only one or two columns, or a single skewed gradient through many."""
    rng = np.random.default_rng([23, seed])
    n, k = _between(60, 400, rng), rng.integers(2, 4)
    if seed % 2:
        X = rng.uniform(0.6, 2) * rng.normal(size=(n, 1)) + rng.normal(
            size=(n, _between(2, 12, rng))
        )
        return Simulated("none", np.exp(rng.uniform(0.3, 0.9) * stats.zscore(X)), np.zeros(n, int))
    X, labels, q = rng.normal(size=(n, _between(1, 100, rng))), np.arange(n) % k, rng.integers(1, 3)
    X[:, :q] += _centres(k, q, rng.uniform(3.5, 6), rng)[labels, : X.shape[1]]
    return Simulated("narrow", X, labels)


def _between(low: float, high: float, rng: np.random.Generator) -> int:
    return round(np.exp(rng.uniform(np.log(low), np.log(high))))


def _centres(k: int, p: int, gap: float, rng: np.random.Generator) -> np.ndarray:
    """Each centre is one to one and a half gaps from some other, and no nearer to any."""
    centres = np.zeros((1, p))
    while len(centres) < k:
        step = rng.normal(size=p)
        new = rng.choice(centres) + gap * rng.uniform(1, 1.5) * step / np.linalg.norm(step)
        if np.linalg.norm(centres - new, axis=1).min() >= gap:
            centres = np.vstack([centres, new])
    return centres


def _clouds(kind: str, labels: np.ndarray, p: int, rng: np.random.Generator) -> np.ndarray:
    n, k, gap = len(labels), labels.max() + 1, rng.uniform(3, 6.5) * max(p / 10, 1) ** 0.2
    centres, noise = _centres(k, p, gap, rng), rng.normal(size=(n, p))
    if kind == "uniform":
        return rng.uniform(size=(n, p))
    if kind == "nested":
        centres += _centres(k, p, 1.5 * gap, rng)[np.arange(k) % max(k // 2, 1)]
    if kind == "heavy":
        noise /= np.sqrt(rng.chisquare(5, (n, rng.choice([1, p]))) / 4)
    if kind == "skewed":
        noise = stats.zscore(np.exp(rng.uniform(0.3, 0.7) * noise))
    if kind == "factor":
        count = rng.integers(1, 4)
        loadings = rng.normal(rng.choice([0, 2]), size=(count, p)) * rng.uniform(0.2, 0.6)
        noise = 0.8 * noise + rng.normal(size=(n, count)) @ loadings
    if kind in ("skewed", "heavy", "nested", "mixed") and rng.random() < 0.7:
        for own in range(k):  # each cloud has its own size, and a long direction
            rows, long = labels == own, stats.uniform_direction(p).rvs(random_state=rng)
            noise[rows] *= rng.uniform(0.6, 1.15)
            noise[rows] += rng.normal(size=(rows.sum(), 1)) * long * gap * rng.uniform(0, 0.5)
    X = centres[labels] + noise
    return np.exp(0.5 * stats.zscore(X)) if kind == "skewed" and rng.random() < 0.4 else X


def _with_categories(X: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    frame, share = pd.DataFrame(X).add_prefix("x"), rng.uniform(0.3, 1)
    for name in frame.columns[rng.random(X.shape[1]) < share]:
        codes = pd.cut(frame[name], rng.integers(2, 6), labels=False)
        frame[name] = codes if rng.random() < 0.4 else codes.map("level {}".format)
    return frame.mask(rng.random(X.shape) < rng.choice([0, 0.05]))


def _curves(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Rings, moons, spirals or waves, in a plane or turned into more dimensions."""
    shape, k = rng.choice(["rings", "moons", "spirals", "waves"]), rng.integers(2, 5)
    labels = np.arange(k * _between(15, 400, rng)) % k
    t = rng.random(len(labels)) if rng.random() < 0.6 else rng.beta(2, 2, len(labels))
    points = {
        "rings": (labels + rng.uniform(0.2, 1)) * np.exp(2j * np.pi * t),
        "moons": 1.5
        * (np.exp(1j * np.pi * t * (-1) ** labels) + 1.25 * labels + 0.4j * (labels % 2)),
        "spirals": k * (0.3 + t) * np.exp(2j * np.pi * (t + labels / k)),
        "waves": 6 * t + 1j * (labels + rng.uniform(0, 0.6) * np.sin(6 * t)),
    }[shape]
    X = np.column_stack([points.real, points.imag])
    if rng.random() < 0.3:
        X = X @ stats.ortho_group.rvs(rng.integers(3, 9), random_state=rng)[:2]
    X += rng.uniform(0.03, 0.13) * rng.normal(size=X.shape)
    idle = rng.normal(size=(len(X), _between(2, 30, rng) * (rng.random() < 0.25)))
    return np.hstack([X, idle]), labels
