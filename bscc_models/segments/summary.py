"""A fit's segments, numbered and tabulated."""

import numpy as np
import pandas as pd
from scipy import sparse

from bscc_models._arrays import group_means
from bscc_models.posterior.intervals import equal_tailed
from bscc_models.segments.fusion import SegmentSolver


def largest_first(node_labels: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Renumber the nodes' segments by how many rows they hold."""
    return np.argsort(np.argsort(-np.bincount(node_labels[nodes]), kind="stable"))[node_labels]


def segment_table(
    solver: SegmentSolver, y: np.ndarray, labels: np.ndarray, draws: np.ndarray, terms: list[str]
) -> pd.DataFrame:
    """Describe the rows' segments, from (draws, n_nodes, terms) coefficients or a single set."""
    sizes, nodes = np.bincount(labels), solver.loss.nodes
    refit, errors = solver.refit(labels)
    mean = group_means(draws.mean(axis=0)[nodes].T, labels).T
    blocks = {"": mean, "_refit": refit, "_refit_se": errors}
    if len(draws) > 1:
        averaging = sparse.csr_array((1 / sizes[labels], (labels, nodes)))
        limits = equal_tailed(np.array([averaging @ draw for draw in draws]), 0.9)
        blocks["_lower"], blocks["_upper"] = np.moveaxis(limits, -1, 0)
    about = pd.DataFrame({"size": sizes, "mean_response": group_means(y[None], labels)[0]})
    tables = [pd.DataFrame(v, columns=[t + end for t in terms]) for end, v in blocks.items()]
    return pd.concat([about, *tables], axis=1).rename_axis("segment")
