"""The last step of a T-LoHo fit: the named draws, and the partition that sums them up."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from bscc_models._arrays import thinned
from bscc_models.graphs.graph import Graph
from bscc_models.posterior import partitions
from bscc_models.posterior.idata import pooled, to_datatree
from samplers.runner import Chains

_WATCHED_NODES = 200


class RegionSummary(NamedTuple):
    """The point partition and how sure it is. Each field is an attribute of `TLoHo`."""

    labels: np.ndarray
    n_clusters: int
    label_probabilities: np.ndarray
    boundary_probabilities: np.ndarray
    capacity_reached: bool


def name_draws(
    chains: Chains, nodes: np.ndarray, y: np.ndarray, rows: np.ndarray | None = None
) -> xr.DataTree:
    """Lay the draws out for ArviZ. ``y`` runs over the ``rows`` if given, else over the nodes."""
    dims = {name: ["cluster"] for name in ("cluster_value", "local_precision")}
    dims |= {"labels": ["node"], "node_value": ["watched_node"]}
    watched = thinned(np.arange(len(nodes)), _WATCHED_NODES)
    values, labels = chains.draws["cluster_value"], chains.draws["labels"][..., watched]
    return to_datatree(
        {
            **chains.draws,
            "node_value": np.take_along_axis(values, labels, axis=2),
        },
        sample_stats=chains.stats,
        observed_data={"y": y},
        dims={**dims, "y": ["node" if rows is None else "row"]},
        coords={"row": rows, "node": nodes, "watched_node": nodes[watched]},
    )


def summarize_regions(idata: xr.DataTree, graph: Graph, loss: str) -> RegionSummary:
    """Find the connected partition of least expected loss, and its probabilities."""
    draws = pooled(idata, "labels")
    labels = partitions.point_partition(draws, loss, graph)
    return RegionSummary(
        labels,
        int(labels.max()) + 1,
        partitions.label_probabilities(labels, draws),
        partitions.boundary_probabilities(draws, graph.edges),
        bool(idata["sample_stats"]["capacity_reached"].any()),
    )
