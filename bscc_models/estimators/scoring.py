"""scikit-learn's ``score``, with the rows matched by id."""

from typing import Any

from bscc_models.inputs.ids import aligned


class ScoreById:
    """Goes before ``RegressorMixin`` or ``ClassifierMixin``, which match rows by position."""

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R², or a classifier's accuracy. Series are matched to X by their index."""
        weights = aligned(sample_weight, X, "sample_weight")
        return super().score(X, aligned(y, X), weights)  # type: ignore[misc]
