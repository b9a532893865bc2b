"""``bscc predict``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from bscc_models.cli.messages import relaying_warnings, show, show_notes
from bscc_models.cli.options import Reading, TablePath


def predict(
    folder: Annotated[Path, Argument(metavar="DIR", help="An output folder or a saved model.")],
    table: TablePath,
    out: Annotated[Path, Option(metavar="FILE", help="The CSV file to write.")],
    force: Annotated[bool, Option("--force", help="Replace the file if it exists.")] = False,
    *,
    clusters: Annotated[
        int | None, Option(min=1, metavar="K", help="For a clustering: the level to predict at.")
    ] = None,
    reading: Reading,
) -> None:
    """Apply a saved model to new rows.

    Columns are matched by name, and those that the fit did not use are ignored.

    \b
    Example:
      bscc predict results new-samples.csv --out new-labels.csv
    """
    from bscc_models._wording import counted
    from bscc_models.store.atomic import write_file
    from bscc_models.store.predictions import predictions, read_like_fit
    from bscc_models.store.results import check_file, csv_bytes
    from bscc_models.store.saved import load

    check_file(out, force)
    model = load(folder)
    rows = read_like_fit(table, reading.options(), folder)
    with relaying_warnings():
        result = predictions(model, rows, clusters)
    show_notes(rows.notes)
    write_file(out, csv_bytes(result))
    show(f"Predictions for {counted(len(result), 'row')}: {out}")
