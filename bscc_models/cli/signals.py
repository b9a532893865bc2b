"""What ``bscc denoise`` finds in a table for itself: the signal, its times and its places."""

import numpy as np

from bscc_models._wording import listing
from bscc_models.errors import InputError
from bscc_models.tables.dates import is_time_name
from bscc_models.tables.table import Table

_GEOGRAPHIC = (("lon", "lat"), ("long", "lat"), ("lng", "lat"), ("longitude", "latitude"))


def value_columns(table: Table, given: str | None, taken: list[str]) -> list[str]:
    """Return the named columns, or an image's colours, or else the one column of measurements."""
    if given is not None:
        return table.resolve_all([given])
    if table.raster is not None:
        return table.unused()
    names = list(table.features(exclude=taken, allow_missing=True, keep_constant=True).columns)
    if len(names) > 1:
        raise InputError(
            f"{table.path.name} has several columns of numbers: {listing(names, 12)}. Name the "
            "signal with --value."
        )
    return names


def identify_by_time(table: Table, taken: list[str]) -> None:
    """Let a column that says when name the rows, unless they have names or it is the signal."""
    free = table.unused(taken)
    if table.options.id_column or table.id_column not in (None, "row names"):
        return
    timed = [name for name in free if table.is_date(name)] or list(filter(is_time_name, free))
    others = [name for name in free if name not in timed]
    if len(timed) == 1 and (taken or any(map(table.is_numeric, others))):
        cells = table.text(timed[0])
        if cells.is_unique and cells.notna().all():
            table.identify_by(timed[0])


def default_graph(table: Table, values: list[str]) -> str:
    """Return the ``--graph`` of an image or a series."""
    if table.raster is not None:
        return "lattice:" + "x".join(map(str, table.raster.shape))
    name = table.id_column
    is_timed = name is not None and (table.is_date(name) or is_time_name(name))
    if not is_timed and places(table, None, values) is not None:
        raise InputError(
            "The rows have coordinates, so they may be no series. Name a file of their neighbours "
            "with --graph, or pass --graph chain."
        )
    return "chain"


def places(table: Table, given: str | None, values: list[str]) -> np.ndarray | None:
    """Return the nodes' places on the map, from the given columns or the usual ones."""
    if given is not None:
        if len(names := given.split(",")) != 2:
            raise InputError(f"--coordinates takes two columns, as in lon,lat; got {given!r}.")
        points = table.numeric(names).to_numpy()
    else:
        folded = {name.lower(): name for name in table.unused(values)}
        pairs = [pair for pair in (*_GEOGRAPHIC, ("x", "y")) if folded.keys() >= set(pair)]
        if not pairs:
            return None
        names = [folded[name] for name in pairs[0]]
        try:
            points = table.numeric(names).to_numpy()
        except InputError:  # columns that nobody asked for must not stop the fit
            return None
    if points.shape[1] != 2:
        raise InputError(f"--coordinates takes two different columns; got {given!r}.")
    if tuple(name.lower() for name in names) in _GEOGRAPHIC and np.abs(points[:, 1]).max() <= 90:
        return points * [np.cos(np.radians(points[:, 1].mean())), 1.0]
    return points
