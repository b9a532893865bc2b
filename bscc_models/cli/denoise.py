"""``bscc denoise``."""

from functools import partial
from typing import Annotated

from typer import Option

from bscc_models.cli.options import GRAPH_HELP, Output, Reading, Sampling, TablePath
from bscc_models.cli.regions import Regions, number_or_word


def denoise(
    table: TablePath,
    value: Annotated[
        str | None,
        Option(
            metavar="COL",
            help="The measurements or counts, or A,B for several; by default the only numbers.",
        ),
    ] = None,
    graph: Annotated[
        str | None,
        Option("--graph", metavar="GRAPH", help=f"{GRAPH_HELP} By default a chain, in time order."),
    ] = None,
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
    noise: Annotated[
        str, Option(metavar="NAME", help="auto, correlated, or independent (the paper's model).")
    ] = "auto",
    period: Annotated[
        float | None,
        Option(metavar="X", help="A season's length in rows, on a chain; by default it is sought."),
    ] = None,
    covariates: Annotated[
        str | None,
        Option(metavar="C,D", help="Columns whose effects are the same at every node."),
    ] = None,
    kinds: Annotated[
        int | None,
        Option(min=1, metavar="K", help="Also group the regions into K kinds, in signal.csv."),
    ] = None,
    *,
    regions: Regions,
    output: Output,
    sampling: Sampling,
    reading: Reading,
) -> None:
    """Find where a signal on a chain, image or map is level, and where it jumps.

    Each row is a node of the graph, and so is each pixel of a PNG or TIFF image. Missing values
    are imputed, and the signal comes with 90% intervals.

    \b
    Examples:
      bscc denoise series.csv --out results
      bscc denoise sales.csv --value units --period 12 --covariates price --out results
      bscc denoise scan.png --out results
      bscc denoise districts.csv --value cases --id id --graph districts.gal \\
        --family poisson --exposure expected --out results
    """
    from dataclasses import replace

    from bscc_models.cli import signals
    from bscc_models.cli.job import Job
    from bscc_models.cli.outputs import denoise_outputs
    from bscc_models.errors import InputError
    from bscc_models.regions.sizes import check_denoiser_size

    def admit(n_rows: int, are_pixels: bool) -> None:
        check_denoiser_size(n_rows, graph == "chain" or not (graph or are_pixels))

    job = Job("denoise", table, reading, output, admit)
    rows, taken = job.table, [] if exposure is None else [exposure]
    causes = [] if covariates is None else rows.resolve_all([covariates])
    taken += causes
    if value is None or graph is None:
        signals.identify_by_time(rows, rows.resolve_all([value, *taken] if value else []))
    names = signals.value_columns(rows, value, taken)
    if both := [name for name in names if name in causes]:
        raise InputError(f"{both[0]!r} is the signal, so it cannot be among the --covariates.")
    observed = rows.numeric(names, allow_missing=True)
    sizes = None if exposure is None else rows.column(exposure, allow_missing=True)
    nodes = job.graph(graph or signals.default_graph(rows, names))
    if coordinates is not None or (
        nodes.coordinates is None and nodes.sequence is None and nodes.shape is None
    ):
        nodes = replace(nodes, coordinates=signals.places(rows, coordinates, names))
    if family == "poisson" and sizes is None:
        job.note("With no --exposure, every node is taken to have the same population.")

    from bscc_models import TLoHoDenoiser

    model = TLoHoDenoiser(
        nodes,
        family=family,
        baseline=number_or_word(baseline),
        noise=noise,
        period=period,
        **regions.arguments(),
        **sampling.arguments(),
    )
    job.fit(
        model,
        observed if len(names) > 1 else observed[names[0]],
        sizes,
        rows.mixed(causes) if causes else None,
    )
    job.finish(model, partial(denoise_outputs, raster=rows.raster, kinds=kinds))
