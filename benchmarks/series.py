"""The denoiser's defaults on series: simulated, marked by people, and long.

Name parts to run only those: ``python -m benchmarks.series simulated marked long``. A number among
them is how many replicates each simulated setting gets, ``short`` takes short chains, and the name
of a noise runs only that one.
"""

import runpy
import sys
import warnings
from itertools import product

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from benchmarks.common import data_path, show, timed
from bscc_models import TLoHoDenoiser

NOISES = ("AR(0.7)", "trend", "wave", "variance", "t3")
LENGTHS, STEPS, OFFSETS, CYCLES = (
    (150, 300, 500),
    (3.0, 4.0, 6.0),
    (0.0, 20.0, 1e7),
    (1, 2.5, 6, 12),
)
DESIGNED_ON = (
    *("bank", "children_per_woman", "construction", "gdp_iran"),
    *("global_co2", "rail_lines", "shanghai_license", "well_log"),
)
SHORT = {"num_chains": 2, "num_warmup": 200, "num_samples": 200}
SET_ASIDE = ("businv", "gdp_argentina", "jfk_passengers", "us_population")


def simulate(noise: str, stepped: bool, replicate: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Return a series, its mean and its number of regions. The noise has a scale of 1."""
    rng = np.random.default_rng([NOISES.index(noise), stepped, replicate])
    n, step, offset = (rng.choice(each) for each in (LENGTHS, STEPS, OFFSETS))
    t, errors = np.arange(n) / n, rng.normal(size=n)
    mean = offset + stepped * step * ((t >= 0.3) - 1.0 * (t >= rng.uniform(0.65, 0.85)))
    if noise == "AR(0.7)":
        errors[1:] *= np.sqrt(1 - 0.7**2)
        errors = lfilter([1.0], [1.0, -0.7], errors)
    elif noise == "trend":
        mean += rng.uniform(2, 10) * t
    elif noise == "wave":
        mean += rng.uniform(1, 3) * np.sin(2 * np.pi * (rng.choice(CYCLES) * t + rng.random()))
    elif noise == "variance":
        errors[t >= 0.5] *= 3
    else:
        errors = rng.standard_t(3, n)
    return mean + errors, mean, 1 + 2 * stepped + (noise == "variance")


def simulated(replicates: int, short: bool) -> None:
    rows, named = [], [word for word in sys.argv if word in NOISES]
    for noise, stepped in product(named or NOISES, (False, True)):
        found = []
        for replicate in range(replicates):
            y, mean, count = simulate(noise, stepped, replicate)
            model = TLoHoDenoiser(random_state=replicate, **(SHORT if short else {})).fit(y)
            lower, upper = model.signal_interval(0.9).T
            covered = np.mean((lower <= mean) & (mean <= upper))
            found.append((model.n_clusters_ == count, covered))
        means = dict(zip(("right", "covered"), np.mean(found, axis=0), strict=True))
        rows.append({"noise": noise, "steps": stepped, **means})
        print(rows[-1], file=sys.stderr)
    show(rows, f"Simulated series, {replicates} replicates")


def marked(_: int, short: bool) -> None:
    folder = data_path("series")
    score, rows = runpy.run_path(str(folder / "score.py"))["score"], []
    settings = {"num_samples": 1250} if short else {}  # the default, but never run on
    for name in DESIGNED_ON + SET_ASIDE:
        with timed() as elapsed:
            model = TLoHoDenoiser(random_state=0, **settings).fit(
                pd.read_csv(folder / f"{name}.csv").iloc[:, 1]
            )
        cover, f1 = score(name, model.change_points_["id"])
        row = {"series": name, "changes": model.n_clusters_ - 1, "cover": cover, "F1": f1}
        row |= {"R-hat": model.summary()["r_hat"].max(), "verdict": model.verdict_.level}
        rows.append(row | {"CPU s": elapsed.cpu})
        print(rows[-1], file=sys.stderr)
    scores = pd.DataFrame(rows).set_index("series")[["cover", "F1"]]
    groups = {"designed on": DESIGNED_ON, "set aside": SET_ASIDE, "all": scores.index}
    rows += [{"series": name, **scores.loc[list(each)].mean()} for name, each in groups.items()]
    show(rows, "Series of the Turing Change Point Dataset")


def long(_: int, short: bool) -> None:
    rows = []
    for n in (300, 300, 10_000, 100_000):
        rng = np.random.default_rng(0)
        mean = 3.0 * (np.searchsorted(np.sort(rng.choice(n, n // 2000 + 1)), np.arange(n)) % 2)
        y = mean + lfilter([np.sqrt(0.75)], [1.0, -0.5], rng.normal(size=n))
        with timed() as elapsed:
            model = TLoHoDenoiser(random_state=0, **(SHORT if short else {})).fit(y)
        counts = {"regions": np.count_nonzero(np.diff(mean)) + 1, "found": model.n_clusters_}
        rows.append({"nodes": n, **counts, "verdict": model.verdict_.level, "CPU s": elapsed.cpu})
    show(rows, "Steps in AR(0.5) noise; all but the second fit compile")


PARTS = {"simulated": simulated, "marked": marked, "long": long}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    count = next((int(word) for word in sys.argv[1:] if word.isdigit()), 20)
    for part in [word for word in sys.argv[1:] if word in PARTS] or PARTS:
        PARTS[part](count, "short" in sys.argv)
