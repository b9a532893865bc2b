"""The graph of areas that touch on a map."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bscc_models._wording import listing
from bscc_models.errors import InputError
from bscc_models.graphs.graph import Graph
from bscc_models.graphs.matching import canonical
from bscc_models.tables.maps import read_map
from bscc_models.tables.numbers import as_text
from bscc_models.tables.text import optional_import

_USUAL_ID = re.compile(r"id|geoid\d*|fips(no)?|polyid", re.IGNORECASE)


def read_polygons(
    path: Path, id_field: str | None, ids: Sequence[Any] | None, contiguity: str
) -> Graph:
    """Join the polygons of a GeoJSON file or a shapefile that touch, and note their centroids."""
    shapely = optional_import("shapely", "geometry")
    attributes, geometries = read_map(path)
    areas = np.empty(len(geometries), dtype=object)
    for k, geometry in enumerate(geometries):
        kind = (geometry or {}).get("type", "nothing")
        if kind not in ("Polygon", "MultiPolygon"):
            raise InputError(
                f"Feature {k + 1} holds {kind}, not a polygon. For points, use Graph.knn."
            )
        try:
            areas[k] = shapely.make_valid(shapely.geometry.shape(geometry))
        except (ValueError, TypeError, KeyError, shapely.errors.ShapelyError) as error:
            raise InputError(f"Feature {k + 1} is not a valid polygon: {error}") from None
    if not len(areas) or shapely.is_empty(areas).any():
        raise InputError("The map is empty, or one of its polygons is.")

    pairs = shapely.STRtree(areas).query(areas, predicate="intersects").T
    pairs = pairs[pairs[:, 0] < pairs[:, 1]]
    if contiguity == "rook":
        pairs = pairs[shapely.length(shapely.intersection(*areas[pairs.T])) > 0]
    graph = Graph.from_edges(pairs, ids=_node_ids(attributes, id_field, ids))
    return replace(graph, coordinates=shapely.get_coordinates(shapely.centroid(areas)))


def _node_ids(attributes: pd.DataFrame, field: str | None, ids: Sequence[Any] | None) -> list[str]:
    """Name the polygons by the given attribute, the one that holds ``ids``, or a usual one."""
    columns = {str(name): [as_text(v) for v in column] for name, column in attributes.items()}
    if field is not None:
        if field not in columns:
            raise InputError(f"There is no attribute {field!r}, only {listing(columns, 20)}.")
        return columns[field]
    unique = {name: cells for name, cells in columns.items() if len(set(cells)) == len(cells)}
    usual = [name for name in unique if _USUAL_ID.fullmatch(name)]
    if ids is not None:
        wanted = {canonical(str(name)) for name in ids}
        shared = {name: len(wanted & set(map(canonical, unique[name]))) for name in unique}
        most = max(shared.values(), default=0)
        best = [name for name in [*usual, *unique] if shared[name] == most > len(wanted) / 2]
        orders = {tuple(map(canonical, unique[name])) for name in best}
        if len(orders) > 1 and best[0] not in usual:
            raise InputError(
                f"The ids could be those of {listing(best)}. Choose with id_field= or, on the "
                f"command line, --graph FILE#{best[0]}."
            )
        usual = best or usual
    return unique[usual[0]] if usual else [str(k + 1) for k in range(len(attributes))]
