"""``bscc price``."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from bscc_models.cli.messages import relaying_warnings, show, show_notes
from bscc_models.cli.options import Reading, TablePath


def price(
    folder: Annotated[Path, Argument(metavar="DIR", help="The output folder of bscc segment.")],
    table: TablePath,
    column: Annotated[str, Option("--price", metavar="COL", help="The model's price column.")],
    cost: Annotated[str, Option(metavar="X|COL", help="The cost of a sale.")],
    low: Annotated[str, Option(metavar="X|COL", help="The lowest price allowed.")],
    high: Annotated[str, Option(metavar="X|COL", help="The highest price allowed.")],
    out: Annotated[Path, Option(metavar="FILE", help="The CSV file to write.")],
    force: Annotated[bool, Option("--force", help="Replace the file if it exists.")] = False,
    *,
    reading: Reading,
) -> None:
    """Find the price that maximises each row's expected profit.

    \b
    Example:
      bscc price results quotes.csv --price quote --cost cost --low 5 --high 40 --out prices.csv
    """
    from bscc_models._wording import counted, listing
    from bscc_models.errors import InputError
    from bscc_models.segments.network_lasso import NetworkLassoClassifier
    from bscc_models.segments.pricing import optimal_prices
    from bscc_models.store.atomic import write_file
    from bscc_models.store.predictions import model_inputs, read_like_fit
    from bscc_models.store.results import check_file, csv_bytes
    from bscc_models.store.saved import load

    check_file(out, force)
    model = load(folder)
    if not isinstance(model, NetworkLassoClassifier):
        raise InputError("Pricing needs a purchase model: bscc segment on a yes/no response.")
    if column not in (used := model._needed_columns()):
        raise InputError(f"The model does not use {column!r}, only {listing(used, 12)}.")
    rows = read_like_fit(table, reading.options(), folder)

    def amount(given: str) -> Any:
        try:
            return float(given)
        except ValueError:
            return rows.column(given).to_numpy()

    with relaying_warnings():
        bounds = amount(low), amount(high)
        prices = optimal_prices(model, model_inputs(model, rows), column, amount(cost), bounds)
    show_notes(rows.notes)
    prices.insert(0, "id", rows.ids)
    write_file(out, csv_bytes(prices))
    show(f"Prices for {counted(len(prices), 'row')}: {out}")
