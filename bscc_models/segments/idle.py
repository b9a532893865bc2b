"""Rows of weight 0: the fit never sees them, and they then take their neighbours' results."""

import numpy as np
import pandas as pd

from bscc_models.estimators.encoding import Encoding
from bscc_models.segments.observations import Network, Observations
from bscc_models.segments.summary import Found


def with_idle_rows(
    data: Observations,
    network: Network,
    found: Found,
    used: np.ndarray,
    frame: pd.DataFrame,
    placing: Encoding,
) -> tuple[Observations, Network, Found]:
    """Return the three with every row of ``frame``, of which the fit had those that are ``used``.

    The others get y NaN, the mean covariates, and the nearest fitted place or their own node.
    """
    if used.all():
        return data, network, found

    def widened(values: np.ndarray, fill: object) -> np.ndarray:
        whole = np.empty((len(used), *values.shape[1:]), values.dtype)
        whole[used], whole[~used] = values, fill
        return whole

    places = placing.transform_or(frame[~used], data.positions[0])
    nodes = np.arange(len(used))
    if network.places is not None:
        nodes = widened(network.nodes, network.places.shares(places, 1).indices)
    data = data._replace(
        covariates=widened(data.covariates, data.covariates.mean(axis=0)),
        y=widened(data.y, np.nan),
        positions=widened(data.positions, places),
        weights=widened(data.row_weights, 0.0),
        exposure=None if data.exposure is None else widened(data.exposure, 1.0),
        groups=None if data.groups is None else widened(data.groups, -1),
    )
    if (held_out := found.held_out) is not None:
        found = found._replace(held_out=held_out._replace(rows=np.flatnonzero(used)[held_out.rows]))
    if found.idata is not None:
        observed = found.idata["observed_data"].to_dataset().drop_dims("row")
        found.idata["observed_data"] = observed.assign(y=("row", data.y))
    return data, network._replace(nodes=nodes), found
