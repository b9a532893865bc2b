"""``bscc denoise``."""

from typing import TYPE_CHECKING, Annotated

from typer import Option

from bscc_models.cli.options import GRAPH_HELP, Output, Reading, Sampling, TablePath
from bscc_models.cli.regions import Regions, finish, number_or_word

if TYPE_CHECKING:
    import numpy as np

    from bscc_models.cli.job import Job

_GEOGRAPHIC = (("lon", "lat"), ("long", "lat"), ("lng", "lat"), ("longitude", "latitude"))


def denoise(
    table: TablePath,
    value: Annotated[str, Option(metavar="COL", help="The measurements or counts.")],
    graph: Annotated[str, Option("--graph", metavar="GRAPH", help=GRAPH_HELP)],
    family: Annotated[
        str, Option(metavar="NAME", help="gaussian, poisson or binomial.")
    ] = "gaussian",
    exposure: Annotated[
        str | None,
        Option(metavar="COL", help="Populations or expected counts; trials; or precision weights."),
    ] = None,
    baseline: Annotated[
        str, Option(metavar="X", help="The level to shrink towards: a number, overall or auto.")
    ] = "auto",
    coordinates: Annotated[
        str | None,
        Option(metavar="X,Y", help="Columns for the report's map; by default lon,lat or x,y."),
    ] = None,
    *,
    regions: Regions,
    output: Output,
    sampling: Sampling,
    reading: Reading,
) -> None:
    """Find where a signal on a chain, image or map is level, and where it jumps.

    Each row is a node of the graph. Missing values are imputed, and the signal comes with 90%
    intervals.

    \b
    Example:
      bscc denoise districts.csv --value cases --id id --graph districts.gal \\
        --family poisson --exposure expected --out results
    """
    from dataclasses import replace

    import pandas as pd

    from bscc_models.cli.job import Job

    job = Job("denoise", table, reading, output)
    y = job.table.column(value, allow_missing=True)
    sizes = None if exposure is None else job.table.column(exposure, allow_missing=True)
    nodes = job.graph(graph)
    if coordinates is not None or (nodes.coordinates is None and nodes.shape is None):
        nodes = replace(nodes, coordinates=_places(job, coordinates, str(y.name)))
    if family == "poisson" and sizes is None:
        job.note("With no --exposure, every node is taken to have the same population.")

    from bscc_models import TLoHoDenoiser

    model = TLoHoDenoiser(
        nodes,
        family=family,
        baseline=number_or_word(baseline),
        **regions.arguments(),
        **sampling.arguments(),
    )
    job.fit(model, y, sizes)
    lower, upper = model.signal_interval(0.9).T
    columns = {"id": y.index, "observed": y.to_numpy(), "signal": model.signal_}
    results = {"family": family, "baseline": model.baseline_, "n_missing": int(y.isna().sum())}
    finish(
        job, model, "signal.csv", pd.DataFrame(columns).assign(lower=lower, upper=upper), results
    )


def _places(job: "Job", given: str | None, value: str) -> "np.ndarray | None":
    """Return the nodes' places on the map, from the given columns or the usual ones."""
    import numpy as np

    from bscc_models.errors import InputError

    if given is not None:
        if len(names := given.split(",")) != 2:
            raise InputError(f"--coordinates takes two columns, as in lon,lat; got {given!r}.")
        places = job.table.numeric(names).to_numpy()
    else:
        folded = {name.lower(): name for name in job.table.unused([value])}
        pairs = [pair for pair in (*_GEOGRAPHIC, ("x", "y")) if folded.keys() >= set(pair)]
        if not pairs:
            return None
        names = [folded[name] for name in pairs[0]]
        try:
            places = job.table.numeric(names).to_numpy()
        except InputError:  # columns that nobody asked for must not stop the fit
            return None
    if places.shape[1] != 2:
        raise InputError(f"--coordinates takes two different columns; got {given!r}.")
    if tuple(name.lower() for name in names) in _GEOGRAPHIC and np.abs(places[:, 1]).max() <= 90:
        return places * [np.cos(np.radians(places[:, 1].mean())), 1.0]
    return places
