"""``bscc cluster``."""

from contextlib import suppress
from typing import TYPE_CHECKING, Annotated

from typer import Option

from bscc_models.cli.options import Output, Reading, Sampling, TablePath

if TYPE_CHECKING:
    import pandas as pd

    from bscc_models.cli.job import Job

_PRIORS = "laplace, neg, horseshoe or dirichlet_laplace"


def cluster(
    table: TablePath,
    clusters: Annotated[
        int | None, Option(min=1, metavar="K", help="How many clusters; by default it is chosen.")
    ] = None,
    standardize: Annotated[bool, Option(help="Give every column the same spread first.")] = True,
    prior: Annotated[
        str | None, Option(metavar="NAME", help=f"The prior that fuses rows: {_PRIORS}.")
    ] = None,
    feature_prior: Annotated[
        str | None, Option(metavar="NAME", help="The prior that drops columns: the same, or none.")
    ] = None,
    formulation: Annotated[str | None, Option(metavar="NAME", help="calibrated or paper.")] = None,
    method: Annotated[
        str | None, Option(metavar="NAME", help="auto, gibbs, or map (faster).")
    ] = None,
    graph: Annotated[
        str | None,
        Option(metavar="FILE", help="A graph over the rows, or 'complete'; by default learned."),
    ] = None,
    *,
    output: Output,
    sampling: Sampling,
    reading: Reading,
) -> None:
    """Find clusters of rows, and the columns that define them.

    Every column of numbers is a feature unless it holds ids or is ignored. Text is left out,
    unless --categorical names it or the table has no numbers. Missing cells are imputed.

    \b
    Example:
      bscc cluster penguins.csv --ignore year --out results
    """
    from bscc_models.cli.job import Job
    from bscc_models.cli.outputs import cluster_outputs
    from bscc_models.graphs.graph import Graph

    job = Job("cluster", table, reading, output)
    X = _features(job)
    given = {"prior": prior, "feature_prior": feature_prior, "formulation": formulation}
    arguments: dict[str, object] = {
        name: None if value == "none" else value.replace("-", "_")
        for name, value in {**given, "method": method}.items()
        if value is not None
    }
    if graph is not None:
        arguments["graph"] = Graph.complete(len(X)) if graph == "complete" else job.graph(graph)
    if standardize:
        job.note("Columns are standardised to the same spread (--no-standardize keeps their own).")

    from bscc_models import BayesianConvexClustering

    model = BayesianConvexClustering(
        n_clusters=clusters, standardize=standardize, **arguments, **sampling.arguments()
    )
    job.fit(model, X)
    if (others := model.profile(_left_out(job, X))).shape[1] > 1:
        vars(model)["left_out_profiles_"] = others
    job.finish(model, cluster_outputs)


def _left_out(job: "Job", X: "pd.DataFrame") -> "pd.DataFrame":
    """Return the numbers and the text that the fit did not see, other than the ids."""
    from bscc_models.errors import InputError

    table, others = job.table, X.iloc[:, :0].copy()
    for name in (name for name in table.names if name not in (table.id_column, *X.columns)):
        with suppress(InputError):  # a column may have been ignored for being unreadable
            if table.is_numeric(name):
                others[name] = table.numeric([name], allow_missing=True).to_numpy()[:, 0]
            else:
                others[name] = table.levels(name).array
    return others.dropna(axis=1, how="all")


def _features(job: "Job") -> "pd.DataFrame":
    """Return the numbers and the declared categories, or the text if there is nothing else."""
    from bscc_models.errors import InputError

    table = job.table
    try:
        return table.features(allow_missing=True, categories=True)
    except InputError:
        free = table.unused()
        text = [name for name in free if not (table.is_numeric(name) or table.is_date(name))]
        numbers = table.numeric(filter(table.is_numeric, free), allow_missing=True)
        text = [name for name in text if 1 < table.levels(name).nunique() <= len(table) / 2]
        if not text or (numbers.nunique().between(2, len(table) - 1)).any():
            raise
    table.categorical.extend(text)
    job.note("The table has no measurements, so its text is taken as categories.")
    return table.features(allow_missing=True, categories=True)
