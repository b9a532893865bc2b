"""What a worker does: turn recipes into outcomes, whatever goes wrong in one of them."""

import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from sklearn.exceptions import ConvergenceWarning as SolverWarning
from threadpoolctl import threadpool_limits

from bscc_models import __version__
from bscc_models.batch.models import build, fit_to, foreign_module
from bscc_models.batch.paths import best_step, follow_path
from bscc_models.batch.plan import Recipe
from bscc_models.batch.sources import Source
from bscc_models.errors import InputError, InputWarning, ModelWarning
from bscc_models.hardware import execution
from bscc_models.studies.metrics import score
from samplers.runner.execution import Execution
from samplers.runner.gather import gather

Job = tuple[Recipe, Source]
_RECORDED = (ModelWarning, InputWarning, SolverWarning)


@dataclass
class Outcome:
    """How one fit went, and which version of the package made it.

    ``files`` are by their path inside the output folder.
    """

    id: str
    scores: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    error: str | None = None
    seconds: float = 0.0
    cpu_seconds: float = 0.0
    files: dict[str, bytes] = field(default_factory=dict)
    version: str = __version__


@dataclass(frozen=True)
class Hardware:
    """A worker's arguments of ``execution``. ``chains`` is the folder of all fits' checkpoints."""

    device: str | None = None
    chain_method: str = "auto"
    threads: int | None = None
    chains: Path | None = None
    checkpoint_seconds: float = 60.0
    sweep: str = "auto"

    def in_force(self) -> AbstractContextManager[Execution]:
        """Apply the settings that all fits share."""
        return execution(
            self.device, chain_method=self.chain_method, sweep=self.sweep, threads=self.threads
        )

    def vectorises(self) -> bool:
        """Whether fits share one program here. An absent device raises."""
        with self.in_force() as settings:
            return settings.method() != "threads"

    def is_plain(self) -> bool:
        """Whether chains run on CPU threads, as they do in worker processes."""
        with self.in_force() as settings:
            return settings.method() == "threads" and settings.devices()[0].platform == "cpu"


def suits_accelerator(recipe: Recipe) -> bool:
    """Whether a fit may have use for a GPU. A stranger's estimator may; scikit-learn's do not."""
    try:
        model = build(recipe.model, recipe.arguments)
    except InputError:  # which the fit will report
        return False
    if hasattr(model, "_suits_accelerator"):
        return bool(model._suits_accelerator())
    return foreign_module(recipe.model) is not None


def run_jobs(jobs: Sequence[Job], hardware: Hardware, deliver: Callable[[Outcome], Any]) -> None:
    """Run fits in this process: together where the hardware vectorises, else one by one."""
    tasks = (partial(_attempt, recipe, source, hardware) for recipe, source in jobs)
    with (
        hardware.in_force(),
        threadpool_limits(1),  # BLAS rounds differently on several, and tables must not differ
    ):
        if hardware.vectorises():
            for _, finished in gather(tasks):
                deliver(finished.result())
        else:
            for task in tasks:
                deliver(task())


def _attempt(recipe: Recipe, source: Source, hardware: Hardware) -> Outcome:
    outcome, started = Outcome(recipe.id), (time.perf_counter(), time.process_time())
    # A worker that does not share the output folder's disk cannot save its chains.
    chains = hardware.chains if hardware.chains and hardware.chains.is_dir() else None

    def record(message: Warning | str, category: type[Warning], *_: Any) -> None:
        if issubclass(category, _RECORDED) and str(message) not in outcome.warnings:
            outcome.warnings.append(str(message))

    with (
        warnings.catch_warnings(),
        execution(
            checkpoint=chains and chains / recipe.id,
            checkpoint_seconds=hardware.checkpoint_seconds,
        ),
    ):
        warnings.simplefilter("always")
        warnings.showwarning = record  # type: ignore[assignment]
        try:
            _fit(recipe, source, outcome)
        except Exception as error:
            kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
            outcome.error = kind + " ".join(str(error).split())
    outcome.seconds = round(time.perf_counter() - started[0], 3)
    outcome.cpu_seconds = round(time.process_time() - started[1], 3)
    return outcome


def _fit(recipe: Recipe, source: Source, outcome: Outcome) -> None:
    data, model = source.draw(recipe.data_seed), build(recipe.model, recipe.arguments)
    outcome.scores, path = score(fit_to(model, data, recipe.seed), data), None
    if recipe.path is not None:
        path = follow_path(model, recipe.path)
        if recipe.best_by is not None:
            outcome.scores = best_step(model, path, recipe.path, data, recipe.best_by)
    if recipe.figure:
        from bscc_models.batch.pictures import fit_picture

        outcome.files[f"figures/{recipe.id}.png"] = fit_picture(model, path)
    if recipe.save_model and hasattr(model, "save"):
        from bscc_models.store.saved import to_bytes

        outcome.files[f"models/{recipe.id}.nc"] = bytes(to_bytes(model))
