"""Self-segmenting regression and classification."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils import Tags, column_or_1d

from bscc_models._wording import counted, listing
from bscc_models.errors import InputError
from bscc_models.inputs.frames import to_pandas
from bscc_models.segments.base import NetworkLasso
from bscc_models.segments.tuning import best_cutoff
from bscc_models.solvers.fusion.families import FAMILIES
from bscc_models.validation import check_choice, check_number, check_vector


class NetworkLassoRegressor(RegressorMixin, NetworkLasso):
    """Find segments of rows and fit a linear or Poisson model in each, in one optimisation.

    Every row has its own coefficients β_i, and the fit minimises
    Σ loss(y_i, x_iᵀβ_i) + α Σ w_ij ‖β_i − β_j‖ over a graph of neighbouring rows. Rows whose
    coefficients fuse exactly form a segment.

    Parameters
    ----------
    graph_features : names or positions, optional
        The columns that place a row in the graph. Rows at one place share their coefficients.
        With neither these nor ``graph``, all columns do.
    covariates : names or positions, optional
        The columns that get coefficients; by default the others. Text is encoded.
    family : {"gaussian", "poisson"}
    method : {"iwls", "admm", "gibbs"}
        The first two find the same optimum. "gibbs" takes its segments from it, and samples the
        Bayesian hierarchy for coefficients, predictions and intervals.
    adaptive : bool
        Lower the weight of edges across which coefficients jump, which spares the jumps.
    alpha : "cv", float or list of float
        A list is cross-validated.
    n_neighbors : int
    graph : graph, optional
        Over the rows, in place of the neighbour graph.
    min_segment_size : int or "auto"
        Smaller segments are fused to a neighbour. "auto" is ten rows a coefficient if
        cross-validation finds that this costs little, and otherwise 1.
    cv : int, splitter or list of (train, test)
    n_reweightings : int
        Rounds of adaptive weights.
    ridge : float or "auto"
        Each row adds ½ ridge ‖β_i − pooled fit‖², which keeps every coefficient finite.
        "auto" is 1e-4, unless cross-validation clearly prefers a firm one.
    standardize : bool
        Measure ‖β_i − β_j‖ on whitened covariates and a Gaussian y of unit variance.
    tol : float
        The duality gap to reach, as a share of the objective.
    max_iter : int
    prior, formulation : str
        The edge prior of "gibbs", and "calibrated" or "paper".
    num_chains, num_warmup, num_samples, thinning, random_state, progress_bar
        For the sampler; ``random_state`` also deals the folds.

    Attributes
    ----------
    coef_ : ndarray of shape (n, p)
        For the columns in ``covariate_names_``. With "gibbs", posterior means.
    intercept_, labels_ : ndarray of shape (n,)
        Segments are numbered from the largest.
    n_clusters_, min_segment_size_ : int
    segments_ : DataFrame
        Each segment's size, mean response and coefficients, also refitted without the penalty.
    alpha_, ridge_, objective_, duality_gap_ : float
    cv_results_ : DataFrame or None
    held_out_ : HeldOut or None
        Out-of-fold predictions at ``alpha_``.
    graph_ : Graph
        ``nodes_`` gives each row's node, and ``edge_penalties_`` each edge's final α w.

    Examples
    --------
    >>> place = np.linspace(0, 1, 60)
    >>> X = np.column_stack([place, np.tile([-1.0, 1.0], 30)])
    >>> y = np.where(place < 0.5, 2.0, -2.0) * X[:, 1]
    >>> NetworkLassoRegressor(graph_features=[0], alpha=1.0).fit(X, y).n_clusters_
    2
    """

    family: str

    def __init__(
        self,
        graph_features: Any = None,
        covariates: Any = None,
        *,
        family: str = "gaussian",
        method: str = "iwls",
        adaptive: bool = True,
        alpha: Any = "cv",
        n_neighbors: int = 10,
        graph: Any = None,
        min_segment_size: int | str = "auto",
        cv: Any = 5,
        n_reweightings: int = 3,
        ridge: float | str = "auto",
        standardize: bool = True,
        tol: float = 1e-7,
        max_iter: int = 10_000,
        prior: Any = "double_pareto",
        formulation: str = "calibrated",
        num_chains: int = 4,
        num_warmup: int | None = None,
        num_samples: int | None = None,
        thinning: int | None = None,
        random_state: Any = None,
        progress_bar: bool = False,
    ) -> None:
        self._keep_arguments(locals())

    def fit(self, X: Any, y: Any) -> Self:
        """Fit to a table X, which may hold text, and a response y of shape (n,)."""
        family = check_choice("family", self.family, ["gaussian", "poisson"])
        values = check_vector(y).values
        if family == "poisson" and (wrong := (values < 0) | (values % 1 != 0)).any():
            raise InputError(
                f"A Poisson response is a count, but y is {values[wrong][0]:g} at row "
                f"{np.flatnonzero(wrong)[0]}. Correct it, or use family='gaussian'."
            )
        self._fit(X, values, family, "deviance")
        return self._conclude()

    def predict(self, X: Any) -> np.ndarray:
        """Return each row's expected response."""
        return self._mean(X)


class NetworkLassoClassifier(ClassifierMixin, NetworkLasso):
    """Find segments of rows and fit a logistic model in each: adaptive convex clustering of GLMs.

    It has the parameters and attributes of `NetworkLassoRegressor`, less ``family``, and these.

    Parameters
    ----------
    scoring : {"auc", "deviance"}
        What cross-validation chooses ``alpha`` by; the deviance if a fold has one class only.
    threshold : "balanced" or float
        The probability from which `predict` answers ``classes_[1]``. "balanced" maximises
        sensitivity plus specificity, on held-out rows where there was cross-validation.

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
    threshold_ : float
    """

    scoring: str
    threshold: float | str

    def __init__(
        self,
        graph_features: Any = None,
        covariates: Any = None,
        *,
        scoring: str = "auc",
        threshold: float | str = "balanced",
        method: str = "iwls",
        adaptive: bool = True,
        alpha: Any = "cv",
        n_neighbors: int = 10,
        graph: Any = None,
        min_segment_size: int | str = "auto",
        cv: Any = 5,
        n_reweightings: int = 3,
        ridge: float | str = "auto",
        standardize: bool = True,
        tol: float = 1e-7,
        max_iter: int = 10_000,
        prior: Any = "double_pareto",
        formulation: str = "calibrated",
        num_chains: int = 4,
        num_warmup: int | None = None,
        num_samples: int | None = None,
        thinning: int | None = None,
        random_state: Any = None,
        progress_bar: bool = False,
    ) -> None:
        self._keep_arguments(locals())

    def fit(self, X: Any, y: Any) -> Self:
        """Fit to a table X, which may hold text, and labels y of two classes."""
        check_choice("scoring", self.scoring, ["deviance", "auc"])
        if self.threshold != "balanced":
            check_number("threshold", self.threshold, low=0, high=1)
        classes, outcomes = _two_classes(y)
        self._fit(X, outcomes, "logistic", self.scoring)
        self.classes_ = classes
        if self.threshold != "balanced":
            self.threshold_ = float(self.threshold)
        elif self.held_out_ is not None:
            self.threshold_ = best_cutoff(outcomes[self.held_out_.rows], self.held_out_.predicted)
        else:
            eta = self.intercept_ + np.sum(self.coef_ * self._covariates, axis=1)
            self.threshold_ = best_cutoff(outcomes, FAMILIES["logistic"].mean(eta))
        return self._conclude()

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return the probabilities of ``classes_``, of shape (rows, 2)."""
        chances = self._mean(X)
        return np.column_stack([1 - chances, chances])

    def predict(self, X: Any) -> np.ndarray:
        """Return ``classes_[1]`` where its probability reaches ``threshold_``."""
        positive = self._mean(X) >= self.threshold_
        return self.classes_[positive.astype(int)]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


def _two_classes(y: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted classes, and y as 0 and 1."""
    if y is None or np.asarray(y).dtype.kind in "fc":
        check_vector(y)
    try:
        labels = column_or_1d(to_pandas(y), warn=True)
    except ValueError as error:
        raise InputError(str(error)) from None
    if (missing := pd.isna(labels)).any():
        raise InputError(f"y is missing at row {missing.argmax()}. Fill it in or remove the row.")
    codes, classes = pd.factorize(labels, sort=True)
    if len(classes) == 2:
        return np.asarray(classes), codes.astype(float)
    continuous = labels.dtype.kind == "f" and (labels % 1).any()
    found = "is continuous" if continuous else f"has {counted(len(classes), 'class', 'classes')}"
    raise InputError(
        f"Only binary classification is supported, and y {found} ({listing(classes)}). Give two "
        "classes, or use NetworkLassoRegressor for an amount."
    )
