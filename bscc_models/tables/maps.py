"""GeoJSON files and shapefiles: a table of attributes, and a geometry for each row."""

import json
import struct
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from bscc_models.errors import InputError
from bscc_models.tables.text import decode, optional_import, read_bytes

MAP_SUFFIXES = (".geojson", ".json", ".shp", ".dbf", ".shx")


class Map(NamedTuple):
    """One row of attributes and one GeoJSON geometry (or None) for each area."""

    attributes: pd.DataFrame
    geometries: list[dict[str, Any] | None]


def read_map(path: Path) -> Map:
    """Read a GeoJSON feature collection, or a shapefile with its .dbf beside it."""
    data, suffix = read_bytes(path)
    if suffix in (".shp", ".dbf", ".shx"):
        return _read_shapefile(path)
    return _read_geojson(decode(data, None, []))


def _read_geojson(text: str) -> Map:
    try:
        features = json.loads(text)["features"]
        records = [
            {**({"id": f["id"]} if "id" in f else {}), **(f.get("properties") or {})}
            for f in features
        ]
        return Map(pd.DataFrame(records), [feature["geometry"] for feature in features])
    except json.JSONDecodeError as error:
        raise InputError(f"Line {error.lineno} is not valid JSON: {error.msg}.") from None
    except (KeyError, TypeError, AttributeError):
        raise InputError(
            "This JSON is not a GeoJSON FeatureCollection. Export a table as CSV."
        ) from None


def _read_shapefile(path: Path) -> Map:
    shapefile = optional_import("shapefile", "geometry")
    try:
        with shapefile.Reader(str(path.with_suffix(".shp")), encodingErrors="replace") as reader:
            shapes = [s.__geo_interface__ if s.points else None for s in reader.iterShapes()]
            if not any(path.with_suffix(suffix).exists() for suffix in (".dbf", ".DBF")):
                return Map(pd.DataFrame(index=range(len(shapes))), shapes)
            records = [record.as_dict() for record in reader.iterRecords()]
    except (shapefile.ShapefileException, struct.error, KeyError, ValueError) as error:
        raise InputError(f"The shapefile is damaged ({error}).") from None
    if len(records) != len(shapes):
        raise InputError(f"The shapefile has {len(shapes)} shapes but {len(records)} records.")
    return Map(pd.DataFrame(records), shapes)
