"""``bscc regress``."""

from typing import Annotated

from typer import Option

from bscc_models.cli.options import GRAPH_HELP, Groups, Output, Reading, Sampling, TablePath
from bscc_models.cli.regions import Regions


def regress(
    table: TablePath,
    response: Annotated[str, Option(metavar="COL", help="The column to predict.")],
    graph: Annotated[str, Option("--graph", metavar="GRAPH", help=GRAPH_HELP)],
    intercept: Annotated[bool, Option(help="Fit an intercept.")] = True,
    standardize: Annotated[bool, Option(help="Give every predictor the same spread.")] = True,
    groups: Groups = None,
    *,
    regions: Regions,
    output: Output,
    sampling: Sampling,
    reading: Reading,
) -> None:
    """Regress on predictors that lie on a graph, and find the regions that matter.

    Every other column of numbers is a predictor and a node of the graph, unless it holds ids or
    is ignored. Coefficients come with 90% intervals. To predict with them, take coefficient_mean
    from coefficients.csv and intercept_mean from summary.json.

    \b
    Example:
      bscc regress spectra.csv --response octane --graph chain --out results
    """
    from bscc_models.cli.job import Job
    from bscc_models.cli.outputs import regress_outputs

    job = Job("regress", table, reading, output)
    y = job.table.column(response)
    units, taken = job.groups(groups)
    X = job.table.features(exclude=[response, *taken], keep_constant=True)
    nodes = job.graph(graph, list(X.columns))

    from bscc_models import TLoHoRegressor

    model = TLoHoRegressor(
        nodes,
        fit_intercept=intercept,
        standardize=standardize,
        **regions.arguments(),
        **sampling.arguments(),
    )
    job.fit(model, X, y, groups=units)
    job.finish(model, regress_outputs)
