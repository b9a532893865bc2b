"""The first step of a fit: the user's data, checked, matched to the graph and put in units."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bscc_models._wording import listing
from bscc_models.errors import InputError
from bscc_models.graphs.convert import graph_or_chain
from bscc_models.graphs.graph import Graph
from bscc_models.inputs.frames import index_of
from bscc_models.inputs.ids import aligned
from bscc_models.validation import check_choice, check_vector, constant_columns

FAMILIES = ("gaussian", "poisson", "binomial")


class Signal(NamedTuple):
    """One observation a node, each of shape (p,). A missing node has y NaN and exposure 0."""

    y: np.ndarray
    exposure: np.ndarray
    graph: Graph
    ids: np.ndarray

    def along_chain(self) -> tuple["Signal", np.ndarray | slice]:
        """Put the nodes of a chain in its order. Indexing by the second result undoes that."""
        if (order := self.graph.chain_order) is None:
            return self, slice(None)
        places = np.argsort(order)
        chain = replace(
            self.graph.renumbered(places, len(order)), shape=order.shape, chain_order=None
        )
        return Signal(self.y[order], self.exposure[order], chain, self.ids[order]), places


class Design(NamedTuple):
    """A regression's X (n, p) over ``column_scales`` and y (n,) over ``unit``; not centred."""

    X: np.ndarray
    y: np.ndarray
    column_scales: np.ndarray
    unit: float


def read_signal(y: Any, exposure: Any, graph: Any, family: str) -> Signal:
    """Check a denoiser's data, and match the exposures and the graph to them."""
    check_choice("family", family, FAMILIES)
    if isinstance(y, np.ndarray) and y.squeeze().ndim > 1:
        graph, y = Graph.lattice(*y.shape) if graph is None else graph, y.ravel()
        exposure = exposure.ravel() if isinstance(exposure, np.ndarray) else exposure
    values, _, ids = check_vector(y, allow_missing=True)
    names = np.arange(len(values)) if ids is None else ids
    exposure = aligned(exposure, index := index_of(y), "exposure")
    if exposure is None or np.isscalar(exposure):
        exposure = np.full(len(values), 1.0 if exposure is None else exposure)
    sizes = check_vector(exposure, name="exposure", length=len(values), allow_missing=True)[0]
    _check_observations(family, values, sizes, names)
    seen, graph = ~np.isnan(values) & (sizes > 0), graph_or_chain(graph, len(values), index)
    return Signal(np.where(seen, values, np.nan), np.where(seen, sizes, 0.0), graph, names)


def scale_design(X: np.ndarray, y: np.ndarray, fit_intercept: bool, standardize: bool) -> Design:
    """Give y unit variance and, with ``standardize``, the columns unit norm."""
    check_choice("fit_intercept", fit_intercept, (True, False))
    check_choice("standardize", standardize, (True, False))
    table = np.column_stack([X, y])
    flat = constant_columns(table) if fit_intercept else ~table.any(axis=0)
    sizes = np.where(table.any(axis=0), np.abs(table).max(axis=0), 1.0)
    spread = np.linalg.norm((table - fit_intercept * table.mean(axis=0)) / sizes, axis=0)
    scales = sizes * np.where(flat, 1.0, spread)
    column_scales = scales[:-1] if standardize else np.ones(len(scales) - 1)
    unit = float(scales[-1] / np.sqrt(len(table)))
    return Design(X / column_scales, y / unit, column_scales, unit)


def _check_observations(family: str, y: np.ndarray, exposure: np.ndarray, ids: np.ndarray) -> None:
    seen = ~np.isnan(y)
    rules = [("exposure must be a number of at least 0 wherever y is given", ~(exposure >= 0))]
    if family != "gaussian":
        rules += [
            (f"family={family!r} needs counts, whole and not negative", (y < 0) | (y % 1 != 0)),
            ("A positive count needs a positive exposure", (y > 0) & (exposure == 0)),
        ]
    if family == "binomial":
        rules += [
            ("exposure, the number of trials, must be whole", exposure % 1 != 0),
            (
                "Successes cannot exceed exposure, the number of trials (1 unless given)",
                y > exposure,
            ),
        ]
    for rule, broken in rules:
        if (at := np.flatnonzero(broken & seen)).size:
            raise InputError(
                f"{rule}, which fails at {'node' if len(at) == 1 else 'nodes'} {listing(ids[at])} "
                f"(first: y = {y[at[0]]:g}, exposure = {exposure[at[0]]:g}). Correct the data, "
                "mark them missing, or choose another family."
            )
    fewest = 2 if family == "gaussian" else 1
    if (count := int((seen & (exposure > 0)).sum())) < fewest:
        raise InputError(f"Denoising needs at least {fewest} observed values, and y has {count}.")
