"""Public maps, and the held-out errors of GPBoost and mgwr on them.

The peers are no dependencies of the project: ``pip install gpboost mgwr``.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.model_selection import KFold

from benchmarks.common import data_path


class Area(NamedTuple):
    """A table whose first two columns are plane coordinates."""

    X: pd.DataFrame
    y: np.ndarray

    @property
    def binary(self) -> bool:
        return len(np.unique(self.y)) == 2


Predict = Callable[[Area, pd.DataFrame], np.ndarray]

_COLUMNS = {
    "boston": ("CMEDV", "CRIM RM NOX LSTAT PTRATIO"),
    "georgia": ("PctBach", "PctFB PctBlack PctRural"),
    "clearwater": ("Landslid", "Elev Slope SinAspct CosAspct AbsSouth DistStrm"),
    "sacramento": ("price_normalized", "beds baths sq__ft"),
    "katrina": ("label", "flood_depth log_medinc small_size large_size owntype_sole_proprietor"),
}
AREAS = tuple(_COLUMNS)


def read_area(name: str) -> Area:
    """Read one of `AREAS`; degrees become kilometres, so that all methods see one map."""
    if name in ("sacramento", "katrina"):
        table = pd.read_csv(
            data_path(name) / ("data.csv" if name == "katrina" else "normalized.csv")
        )
        east, north = (table.filter(regex=f"^{start}").iloc[:, 0] for start in ("long", "lat"))
        table = table.assign(x=111 * east * np.cos(np.radians(north.mean())), y=111 * north)
    else:
        table = pd.read_csv(data_path("areas") / name / "nodes.csv")
    response, covariates = _COLUMNS[name]
    y = table[response].to_numpy(float)
    return Area(table[["x", "y", *covariates.split()]], np.log(y) if name == "boston" else y)


def held_out_error(area: Area, predict: Predict) -> float:
    """Return the mean squared error over five folds, as a share of the variance."""
    predicted = np.empty(len(area.y))
    for train, test in KFold(5, shuffle=True, random_state=0).split(area.X):
        predicted[test] = predict(Area(area.X.iloc[train], area.y[train]), area.X.iloc[test])
    return float(np.mean((area.y - predicted) ** 2) / area.y.var())


def gaussian_process(train: Area, test: pd.DataFrame) -> np.ndarray:
    """GPBoost: linear terms and a Gaussian process of exponential covariance."""
    import gpboost

    (place, X), (new_place, new_X) = _standardised(train.X, test)
    model = gpboost.GPModel(
        gp_coords=place,
        cov_function="exponential",
        likelihood="bernoulli_logit" if train.binary else "gaussian",
        num_parallel_threads=1,
    )
    model.fit(train.y, np.c_[np.ones(len(X)), X])
    return model.predict(gp_coords_pred=new_place, X_pred=np.c_[np.ones(len(test)), new_X])["mu"]


def weighted_regression(train: Area, test: pd.DataFrame) -> np.ndarray:
    """mgwr's GWR, with an adaptive bisquare kernel chosen by AICc. Its MGWR cannot predict."""
    from mgwr.gwr import GWR
    from mgwr.sel_bw import Sel_BW
    from spglm.family import Binomial, Gaussian

    (place, X), (new_place, new_X) = _standardised(train.X, test)
    y, family = train.y[:, None], Binomial() if train.binary else Gaussian()
    for narrowest in (None, len(y) // 4, len(y) // 2):
        with suppress(np.linalg.LinAlgError):  # a covariate is constant within a narrow kernel
            width = Sel_BW(place, y, X, family=family, n_jobs=1).search(bw_min=narrowest)
            model = GWR(place, y, X, width, family=family, n_jobs=1)
            coef = model.predict(new_place, new_X, 1.0, np.zeros(len(y))).params
            return family.fitted(coef[:, 0] + np.sum(coef[:, 1:] * new_X, axis=1))
    return np.full(len(test), np.nan)


def _standardised(train: pd.DataFrame, test: pd.DataFrame) -> list[tuple[np.ndarray, np.ndarray]]:
    spread = np.r_[1.0, 1.0, train.std().to_numpy()[2:]]
    tables = [(part - train.mean()).to_numpy() / spread for part in (train, test)]
    return [(table[:, :2], table[:, 2:]) for table in tables]
