"""What the numbers on a file's edges mean: weights, or distances."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from bscc_models.errors import InputError, InputWarning
from bscc_models.graphs.graph import Graph

MEANINGS = ("auto", "weights", "distances", "ignore")


@dataclass(frozen=True)
class EdgeValues:
    """Turns the numbers on edges into weights.

    ``meaning`` is the user's choice among `MEANINGS`, or None, and ``notes`` hears decisions.
    """

    meaning: str | None
    notes: list[str]

    def weights(self, values: np.ndarray, hint: str | None = None) -> np.ndarray:
        """Return a weight for each value. ``hint`` is a reason to take them for distances."""
        if self.meaning == "ignore":
            return np.ones(len(values))
        if self.meaning == "distances":
            return closeness(values)
        if self.meaning == "weights" or hint is None or len(np.unique(values)) < 2:
            return values
        # As a weight, a 0 among long distances would part the two nodes that lie closest.
        if self.meaning == "auto" or (values.min() == 0 and values.max() > 1):
            sentence = (
                f"{hint}, so the graph's values are read as distances: near neighbours bind more "
                "than far ones (edge_values='weights' takes them as they are)."
            )
            if self.meaning == "auto":
                self.notes.append(sentence)
            else:
                warnings.warn(sentence, InputWarning, stacklevel=2)
            return closeness(values)
        warnings.warn(
            f"{hint}, but the graph's values are read as weights, so the largest binds most. If "
            "they are distances, pass edge_values='distances' to Graph.read; if not, "
            "edge_values='weights'.",
            InputWarning,
            stacklevel=2,
        )
        return values

    def applied_to(self, graph: Graph) -> Graph:
        """Convert the weights of a graph whose format lists no edge of value 0."""
        return replace(graph, weights=self.weights(graph.weights))


def closeness(distances: np.ndarray) -> np.ndarray:
    """Return 2m / (m + d) for the median distance m: 2 at no distance, 1 at m, then like 1 / d."""
    if len(bad := distances[~np.isfinite(distances) | (distances < 0)]):
        raise InputError(f"An edge has the distance {bad[0]}. It must be finite and not negative.")
    positive = distances[distances > 0]
    return 2 / (1 + distances / np.median(positive)) if len(positive) else np.ones(len(distances))
