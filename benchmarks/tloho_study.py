"""Table 1 of Lee, Luo and Sang: ``python -m benchmarks.tloho_study [REPLICATES]``."""

import sys
import warnings

import numpy as np
import pandas as pd
from sklearn.metrics import rand_score

from benchmarks.common import show, timed
from bscc_models import ConvergenceWarning, TLoHoRegressor
from bscc_models.studies.signals import simulate_image_regression

PAPER = {(0, 2): (68.5, 0.88), (0, 4): (24.4, 0.95), (3, 2): (250.9, 0.87), (3, 4): (59.7, 0.95)}
RUN = {"num_chains": 2, "num_warmup": 400, "num_samples": 1000, "thinning": 4}


def replicate(correlation_range: float, snr: float, seed: int) -> dict[str, float]:
    data = simulate_image_regression(correlation_range=correlation_range, snr=snr, seed=seed)
    model = TLoHoRegressor(data.graph, fit_intercept=False, random_state=seed, **RUN)
    with timed() as elapsed, warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        model.fit(data.X, data.y)
    lower, upper = model.coef_interval(0.9).T
    covered = (lower <= data.coef) & (data.coef <= upper)
    low, high = model.predict_interval(data.X_test, 0.9).T
    return {
        "MSPE": np.mean((data.y_test - model.predict(data.X_test)) ** 2),
        "MSPE of medians": np.mean((data.y_test - data.X_test @ model.coef_) ** 2),
        "Rand": rand_score(data.labels, model.labels_),
        "Rand of Dahl's": rand_score(data.labels, model.point_partition("binder", refine=False)),
        "coefficients covered": covered.mean(),
        "nonzero ones covered": covered[data.coef != 0].mean(),
        "new responses covered": np.mean((low <= data.y_test) & (data.y_test <= high)),
        "R-hat of sigma2": model.diagnostics_.table.loc["sigma2", "r_hat"],
        "CPU s": elapsed.cpu,
    }


def main() -> None:
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 20
    for (correlation_range, snr), (mspe, rand) in PAPER.items():
        table = pd.DataFrame([replicate(correlation_range, snr, seed) for seed in range(count)])
        targets = {"MSPE": mspe, "Rand": rand, "coefficients covered": 0.85}
        rows = [
            {
                "figure": name,
                "mean": x.mean(),
                "standard error": x.sem(),
                "target": targets.get(name),
            }
            for name, x in table.items()
        ]
        show(rows, f"Range {correlation_range}, SNR {snr}, {count} replicates")


if __name__ == "__main__":
    main()
