"""``bscc run``."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from bscc_models._wording import counted
from bscc_models.cli.messages import relaying_warnings, say, show
from bscc_models.cli.options import SWEEP_HELP

if TYPE_CHECKING:
    from bscc_models.batch.study import Study

_MOST_LINES = 60


def run(
    config: Annotated[Path, Argument(metavar="CONFIG", help="A TOML file of data and estimators.")],
    out: Annotated[Path, Option(metavar="DIR", help="The folder for results and checkpoints.")],
    reduced: Annotated[bool, Option("--reduced", help="Use the config's reduced size.")] = False,
    replicates: Annotated[
        int | None, Option(min=1, metavar="N", help="Run only the first N replicates.")
    ] = None,
    data_dir: Annotated[
        Path | None, Option(metavar="DIR", help="Where the config's paths start.")
    ] = None,
    device: Annotated[str | None, Option(metavar="NAME", help="cpu, gpu, gpu:N or tpu.")] = None,
    jobs: Annotated[
        int | None, Option(metavar="N", help="Worker processes; by default, or -1, one a core.")
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
    ] = None,
    update: Annotated[
        bool, Option("--update", help="After a change of config, keep the unchanged fits.")
    ] = False,
    force: Annotated[bool, Option("--force", help="Drop the fits already there.")] = False,
    dry_run: Annotated[
        bool,
        Option("--dry-run", help="Check the config and count its fits, importing no others' code."),
    ] = False,
    quiet: Annotated[bool, Option("--quiet", help="Show no progress and no notes.")] = False,
    refit_old: Annotated[
        bool, Option("--refit-old", help="Fit again what another version of bscc-models made.")
    ] = False,
    sweep: Annotated[str | None, Option(metavar="NAME", help=SWEEP_HELP)] = None,
) -> None:
    """Run a batch of fits: data sets by estimators by grid points by replicates.

    Finished fits and long chains are saved as they go, so the same command resumes after any
    interruption. A fit that fails is recorded, the rest go on, and the exit status is 1.

    \b
    Example:
      bscc run configs/smoke.toml --out results
    """
    from bscc_models.batch.report import by_data, readable_summary
    from bscc_models.batch.study import plan_study, run_study
    from bscc_models.studies.metrics import METRICS

    with relaying_warnings():
        if dry_run:
            _describe(
                plan_study(
                    config,
                    reduced=reduced,
                    replicates=replicates,
                    data_dir=data_dir,
                    import_models=False,
                )
            )
            return
        results, summary = run_study(
            config,
            out,
            reduced=reduced,
            replicates=replicates,
            data_dir=data_dir,
            device=device,
            sweep=sweep,
            n_jobs=jobs,
            scheduler=scheduler,
            update=update,
            force=force,
            refit_old=refit_old,
            progress_bar=not quiet,
            tell=lambda note: None if quiet else say("note", note),
        )
    metrics = [name for name in summary.columns if name in METRICS][:4]
    for title, part in by_data(summary) if len(summary) <= _MOST_LINES else ():
        show(f"{_one_line(title)}\n{readable_summary(part, metrics).to_string(index=False)}\n")
    show(f"{counted(len(results), 'fit')}: {out / 'results.csv'}\nReport: {out / 'report.html'}")
    if warned := int((results["warnings"] != "").sum()):
        say("warning", f"{counted(warned, 'fit')} gave a warning; see the column 'warnings'.")
    if len(failed := results[results["status"] == "failed"]):
        first = failed.iloc[0]
        where = _one_line(f"{first['estimator']} on {first['data']}")
        say("error", f"{counted(len(failed), 'fit')} failed, first {where}: {first['error']}")
        raise Exit(1)


def _describe(study: "Study") -> None:
    from bscc_models.batch.models import foreign_module

    for name, count in Counter(fit.estimator for fit in study.fits).items():
        show(f"{_one_line(name)}: {counted(count, 'fit')}")
    modules = (foreign_module(entry.model) for entry in study.config.estimators)
    for module in dict.fromkeys(filter(None, modules)):
        show(f"A run would import {module!r}, and so run its code. Its models were not checked.")


def _one_line(name: str) -> str:
    """Keep a name from starting a line of its own. `show` deals with other control characters."""
    return name.replace("\n", "\\n")
