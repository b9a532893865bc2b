"""Options that several commands share.

A command takes a whole group as one keyword-only parameter: ``reading: Reading``.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from bscc_models.tables.options import ReadOptions

TablePath = Annotated[
    Path,
    Argument(
        metavar="TABLE", help="CSV or other delimited text, .xlsx, .parquet, .npy, ARFF or a map."
    ),
]
GRAPH_HELP = (
    "A file (edge list, GAL, GWT, INLA, GeoBUGS, Matrix Market, GraphML, GeoJSON, shapefile, "
    "GeoPackage or GeoParquet), 'chain', or a lattice such as 'lattice:30x30'. After a file's "
    "name, #FIELD names a map's id attribute, #rook parts areas that share only a corner, "
    "#distances or #weights says what the numbers on edges are, and #position ignores the ids."
)
Groups = Annotated[
    str | None,
    Option(
        metavar="COL",
        help="Names the unit, such as a customer, that a row belongs to; or 'none'. By default "
        "repeated rows are sought.",
    ),
]
DEVICE_HELP = "cpu, gpu or gpu:1; by default JAX chooses."
SWEEP_HELP = "scalar or array, where a kernel has both; by default array on a GPU."


@dataclass(frozen=True)
class Output:
    """Where the job runs, and where its results go."""

    out: Annotated[Path, Option(metavar="DIR", help="The folder for the results.")]
    force: Annotated[bool, Option("--force", help="Replace results already there.")] = False
    quiet: Annotated[bool, Option("--quiet", help="Show no progress and no notes.")] = False
    device: Annotated[str | None, Option(metavar="NAME", help=DEVICE_HELP)] = None
    sweep: Annotated[str | None, Option(metavar="NAME", help=SWEEP_HELP)] = None


@dataclass(frozen=True)
class Sampling:
    """How long the chains run. None leaves the choice to the estimator."""

    seed: Annotated[
        int, Option(min=0, metavar="N", help="The same seed gives the same result.")
    ] = 0
    num_chains: Annotated[
        int | None, Option("--num-chains", "--chains", min=1, metavar="N", help="Chains to run.")
    ] = None
    num_warmup: Annotated[
        int | None,
        Option("--num-warmup", "--warmup", min=0, metavar="N", help="Sweeps to discard."),
    ] = None
    num_samples: Annotated[
        int | None,
        Option(
            "--num-samples",
            "--samples",
            min=1,
            metavar="N",
            help="Sweeps after warm-up; by default as many as are needed.",
        ),
    ] = None
    thinning: Annotated[int | None, Option(min=1, metavar="N", help="Keep every Nth sweep.")] = None

    def arguments(self) -> dict[str, Any]:
        """Return the estimator's keyword arguments for the options that were given."""
        given = {name: value for name, value in vars(self).items() if value is not None}
        return {"random_state": given.pop("seed"), **given}


@dataclass(frozen=True)
class Reading:
    """How to read the table."""

    id_column: Annotated[
        str | None, Option("--id", metavar="COL", help="The column that names the rows.")
    ] = None
    ignore: Annotated[
        list[str] | None, Option(metavar="COL...", help="Columns to leave out of the features.")
    ] = None
    transpose: Annotated[
        bool, Option("--transpose", help="The file has features in rows, as gene tables do.")
    ] = False
    separator: Annotated[
        str | None, Option("--sep", metavar="CHAR", help="The separator, or 'tab' or 'space'.")
    ] = None
    decimal: Annotated[str | None, Option(metavar="CHAR", help="The decimal mark: . or ,")] = None
    encoding: Annotated[
        str | None, Option(metavar="NAME", help="The text encoding, such as cp1251.")
    ] = None
    header: Annotated[
        bool | None, Option("--header/--no-header", help="Whether the first row holds names.")
    ] = None
    sheet: Annotated[
        str | None,
        Option("--sheet", "--layer", metavar="NAME", help="A workbook's sheet, or a map's layer."),
    ] = None
    categorical: Annotated[
        list[str] | None, Option(metavar="COL...", help="Columns of levels, such as 1, 2, 3, 4+.")
    ] = None
    day_first: Annotated[
        bool | None,
        Option("--day-first/--month-first", help="Whether 01/02/2020 is in February or January."),
    ] = None

    def options(self) -> ReadOptions:
        """Return the reader's options."""
        given: dict[str, Any] = vars(self) | {"ignore": tuple(self.ignore or ())}
        given["categorical"] = tuple(self.categorical or ())
        return ReadOptions(**given)


def with_option_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of each dataclass parameter as options of the command itself."""
    groups, parameters = {}, []
    for name, parameter in inspect.signature(command, eval_str=True).parameters.items():
        group = parameter.annotation
        if isinstance(group, type) and dataclasses.is_dataclass(group):
            groups[name] = group
            fields = inspect.signature(group).parameters.values()
            parameters += [field.replace(kind=field.KEYWORD_ONLY) for field in fields]
        else:
            parameters.append(parameter)

    @functools.wraps(command)
    def flat(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = group(**{f.name: given.pop(f.name) for f in dataclasses.fields(group)})
        command(**given)

    vars(flat)["__signature__"] = inspect.Signature(parameters)
    flat.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return flat
