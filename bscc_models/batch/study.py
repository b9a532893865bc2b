"""``run_study``: what ``bscc run`` does, as one Python call."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from bscc_models import __version__
from bscc_models._wording import counted
from bscc_models.batch import dask, tables
from bscc_models.batch.config import parse_config, read_toml
from bscc_models.batch.fitting import Hardware, Job, Outcome, run_jobs, suits_accelerator
from bscc_models.batch.folder import BatchFolder
from bscc_models.batch.plan import Study, plan_fits
from bscc_models.batch.processes import processes_that_fit, run_in_processes
from bscc_models.errors import InputError, InputWarning
from bscc_models.hardware import check_jobs
from bscc_models.store import results as out_files
from bscc_models.tables.table import naming
from bscc_models.validation import check_integer
from samplers.runner.execution import current_execution

StrPath = str | os.PathLike[str]


class StudyResults(NamedTuple):
    """The contents of results.csv and summary.csv."""

    results: pd.DataFrame
    summary: pd.DataFrame


def plan_study(
    config: StrPath | Mapping[str, Any],
    *,
    reduced: bool = False,
    replicates: int | None = None,
    data_dir: StrPath | None = None,
    import_models: bool = True,
) -> Study:
    """Check a config and its data, and list its fits. Most arguments are those of `run_study`.

    Without ``import_models``, no module that the config names is imported, other than ours and
    scikit-learn's. The other models' names and arguments are then not checked.
    """
    if replicates is not None:
        check_integer("replicates", replicates)
    with ExitStack() as stack:
        if isinstance(config, Mapping):
            given, home, title = config, Path(), "Batch"
        else:
            stack.enter_context(naming(path := Path(config)))
            given, home, title = read_toml(path), path.parent, path.stem
        parsed, notes = parse_config(given, reduced), list[str]()
        parsed = parsed.model_copy(update={"title": parsed.title or title})
        folder = home / Path(parsed.data_dir).expanduser() if data_dir is None else Path(data_dir)
        fits = plan_fits(parsed, folder, notes, replicates, import_models)
    return Study(parsed, fits, notes)


def run_study(
    config: StrPath | Mapping[str, Any],
    out: StrPath,
    *,
    reduced: bool = False,
    replicates: int | None = None,
    data_dir: StrPath | None = None,
    device: str | None = None,
    n_jobs: int | None = 1,
    scheduler: str | None = None,
    update: bool = False,
    force: bool = False,
    refit_old: bool = False,
    progress_bar: bool = False,
    tell: Callable[[str], Any] = lambda note: None,
    sweep: str | None = None,
) -> StudyResults:
    """Run every fit of a config that the folder ``out`` does not yet hold, and write the tables.

    Parameters
    ----------
    config : path or dict
        A TOML file, or the tables that it would hold.
    reduced : bool
        Apply the config's ``reduced`` tables.
    replicates : int, optional
        Run only the first so many.
    data_dir : path, optional
        Where the config's paths start, in place of its ``data_dir``.
    device, sweep : str, optional
        In place of the config's.
    n_jobs : int or None
        Worker processes, for the fits that run on the CPU;
        -1 or None is one a core, and -2 all cores but one. With 1 the fits run in this process.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers then run the fits.
    update, force : bool
        If ``out`` holds another config's results: keep the fits that are unchanged, or none.
    refit_old : bool
        Fit again what another version of the package made. By default it is kept, with a warning.
    tell : callable
        Hears the notes on the data and on resuming.
    """
    from bscc_models.batch.report import render_study

    if update and force:
        raise InputError("--update keeps earlier fits and --force drops them. Choose one.")
    check_jobs(n_jobs)
    study = plan_study(config, reduced=reduced, replicates=replicates, data_dir=data_dir)
    settings, fits, around = study.config, study.fits, current_execution()
    folder = BatchFolder(Path(out), [fit.recipe.id for fit in fits], update, force)
    hardware = Hardware(
        device or settings.device or around.device,
        around.chain_method if settings.chain_method == "auto" else settings.chain_method,
        around.workers(),
        folder.chains,
        settings.checkpoint_seconds,
        sweep or (around.sweep if settings.sweep == "auto" else settings.sweep),
    )
    outcomes = folder.finished()
    if refit_old:
        outcomes = {name: each for name, each in outcomes.items() if each.version == __version__}
    if mixed := tables.mixed_versions(outcome.version for outcome in outcomes.values()):
        warnings.warn(mixed, InputWarning, stacklevel=2)
    pending = {f.recipe.id: (f.recipe, f.source) for f in fits if f.recipe.id not in outcomes}
    jobs = list(pending.values())
    for note in study.notes:
        tell(note)
    if outcomes:
        tell(f"{out} holds {counted(len(outcomes), 'finished fit')}, with {len(jobs):,} to go.")

    def deliver(outcome: Outcome) -> None:
        folder.add(outcome)
        outcomes[outcome.id] = outcome
        advance()

    with (
        _workers(hardware, n_jobs, scheduler if jobs else None, tell) as run,
        _progress(progress_bar, len(outcomes), len(outcomes) + len(jobs)) as advance,
    ):
        folder.begin()
        run(jobs, deliver)

    metrics = tables.shown_metrics(settings.metrics, outcomes)
    results = tables.results_table(fits, outcomes, metrics)
    summary = tables.summary_table(fits, outcomes, metrics)
    record = {
        "command": "run",
        "results": {"fits": len(fits), "failed": int((results["status"] == "failed").sum())},
        "seed": settings.seed,
        "settings": settings.model_dump(exclude_defaults=True),
        "reduced": reduced,
        "fits_by_version": results["version"].value_counts().to_dict(),
        "notes": study.notes,
        "versions": out_files.versions(),
    }
    page = render_study(study, results, summary, metrics, folder.path)
    folder.end(
        {
            "results.csv": out_files.csv_bytes(results),
            "summary.csv": out_files.csv_bytes(summary),
            out_files.REPORT_FILE: page.encode(),
            out_files.SUMMARY_FILE: out_files.json_bytes(record),
        }
    )
    return StudyResults(results, summary)


@contextmanager
def _workers(
    hardware: Hardware, n_jobs: int | None, scheduler: str | None, tell: Callable[[str], Any]
) -> Iterator[Callable[[Sequence[Job], Callable[[Outcome], None]], None]]:
    """Reach the scheduler or check the device, and give the function that runs jobs there."""
    if scheduler is not None:
        with dask.connect(scheduler) as client:
            yield lambda jobs, deliver: dask.run_on_cluster(client, jobs, hardware, deliver, tell)
        return
    cores = hardware.threads or 1
    asked = cores if n_jobs is None else n_jobs if n_jobs > 0 else max(cores + 1 + n_jobs, 1)
    is_plain = hardware.is_plain()

    def run(jobs: Sequence[Job], deliver: Callable[[Outcome], None]) -> None:
        """Only this process uses an accelerator. Fits that have no use for one go to workers."""
        here = [not is_plain and (asked == 1 or suits_accelerator(recipe)) for recipe, _ in jobs]
        run_jobs(list(compress(jobs, here)), hardware, deliver)
        jobs = [job for job, is_done in zip(jobs, here, strict=True) if not is_done]
        wanted = min(asked, len(jobs))
        if (count := min(wanted, processes_that_fit())) < wanted:
            tell(f"The memory allows {counted(count, 'fit')} at a time, not {wanted:,}.")
        if count <= 1:
            run_jobs(jobs, hardware, deliver)
        else:
            each = replace(
                hardware, device="cpu", chain_method="threads", threads=max(cores // count, 1)
            )
            run_in_processes(jobs, each, deliver, count)

    yield run


@contextmanager
def _progress(visible: bool, done: int, total: int) -> Iterator[Callable[[], None]]:
    """Show a bar on a terminal, and a line for each tenth of the fits in a log."""
    console = Console(stderr=True)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    live = visible and console.is_terminal

    def advance() -> None:
        nonlocal done
        done += 1
        bar.update(task, completed=done)
        if visible and not live and 10 * done // total > 10 * (done - 1) // total:
            print(f"{done:,} of {counted(total, 'fit')} done", file=sys.stderr)

    with Progress(*columns, console=console, transient=True, disable=not live) as bar:
        task = bar.add_task("fitting", total=total, completed=done)
        yield advance
