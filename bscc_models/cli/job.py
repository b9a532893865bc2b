"""The steps that every fitting command takes: read, fit, write."""

import time
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

import bscc_models
from bscc_models.cli.graph_option import named_graph
from bscc_models.cli.messages import relaying_warnings, show, show_notes
from bscc_models.cli.options import Output, Reading
from bscc_models.errors import InputWarning
from bscc_models.graphs.graph import Graph
from bscc_models.store import results as out
from bscc_models.tables.layout import Admit
from bscc_models.tables.table import read_table
from samplers.progress import showing_progress

Model = TypeVar("Model")


class Job:
    """One run of a fitting command. Making it checks the output folder and reads the table.

    Attributes
    ----------
    table : Table
    """

    def __init__(
        self, command: str, path: Path, reading: Reading, output: Output, admit: Admit | None = None
    ) -> None:
        self._command, self._output, self._started = command, output, time.monotonic()
        self._notes_shown, self._warnings = 0, dict[str, type[Warning]]()
        self._attached: dict[str, bytes] = {}
        out.check_folder(output.out, output.force)
        with showing_progress(not output.quiet, f"reading {path.name}"):
            self.table = read_table(path, reading.options(), admit=admit)
        if admit is not None:
            admit(len(self.table), self.table.raster is not None)

    def note(self, sentence: str) -> None:
        """Tell the user of a decision: on standard error, in the summary and in the report."""
        self.table.notes.append(sentence)

    def attach(self, name: str, content: bytes) -> None:
        """Add a file that is no table to the output folder."""
        self._attached[name] = content

    def graph(self, spec: str, columns: Sequence[str] | None = None) -> Graph:
        """Return the graph that ``--graph`` names, over the table's rows or the given columns.

        Its nodes are in the data's order and carry the data's ids.
        """
        self._show_notes()  # a column that was left out may explain a wrong size
        with relaying_warnings(self._warnings):
            return named_graph(spec, self.table, columns)

    def groups(self, name: str | None) -> tuple[Any, list[str]]:
        """Return the estimator's ``groups`` for the option, and the column that it takes up."""
        if name is None or (name == "none" and name not in self.table.names):
            return None if name is None else False, []
        return self.table.levels(name, allow_missing=False), [self.table.resolve(name)]

    def fit(self, model: Model, *data: Any, **options: Any) -> Model:
        """Fit an estimator, showing the notes so far, its progress and its warnings."""
        estimator: Any = model
        self._show_notes()
        if hasattr(estimator, "progress_bar"):
            estimator.progress_bar = not self._output.quiet
        device, sweep = self._output.device, self._output.sweep
        with (
            relaying_warnings(self._warnings),
            bscc_models.execution(device, sweep=sweep or "auto")
            if device or sweep
            else nullcontext(),
            showing_progress(not self._output.quiet),
        ):
            estimator.fit(*data, **options)
        return model

    def finish(
        self,
        model: Any,
        tables: Mapping[str, pd.DataFrame],
        results: Mapping[str, Any],
        aside: str = "",
    ) -> None:
        """Write the output folder and print the answer.

        Parameters
        ----------
        tables : dict of DataFrame
            By file name, such as "labels.csv" (see `labels_table`). Indexes are not written.
        results : dict
            The headline figures for summary.json, such as ``n_clusters``.
        aside : str
            A sentence to print after the verdict.
        """
        from bscc_models.report.page import describe, render_page
        from bscc_models.store.saved import MODEL_FILE, to_bytes

        self._show_notes()
        story, verdict = describe(model), model.verdict_
        diagnostics = getattr(model, "diagnostics_", None)
        doubts = [message for message, kind in self._warnings.items() if kind is InputWarning]
        notes = self.table.notes + doubts
        files = {name: out.csv_bytes(table) for name, table in tables.items()} | self._attached
        files[MODEL_FILE] = to_bytes(model)
        failure = None
        try:
            with showing_progress(not self._output.quiet, "drawing the report"):
                files[out.REPORT_FILE] = render_page(model, self.table.path.name, notes).encode()
        except Exception as error:  # a fault in one picture must not cost a long fit
            failure = error
        summary = {
            "command": self._command,
            "model": type(model).__name__,
            "answer": story.title,
            "results": results,
            "trust": verdict._asdict(),
            "checks": model.checks_.to_dict("records"),
            "diagnostics": None if diagnostics is None else diagnostics.to_dict(),
            "warnings": list(self._warnings),
            "input": {
                "file": self.table.path.name,
                "rows": len(self.table),
                "options": vars(self.table.options),
                "notes": notes,
            },
            "seed": getattr(model, "seed_", getattr(model, "random_state", None)),
            "settings": out.settings(model),
            "versions": out.versions(),
            "seconds": round(time.monotonic() - self._started, 1),
            "files": [*files, out.SUMMARY_FILE],
        }
        files[out.SUMMARY_FILE] = out.json_bytes(summary)
        out.write_folder(self._output.out, files, self._output.force)
        if failure is not None:
            saved = f"The results are in {self._output.out}, but their report could not be drawn."
            raise RuntimeError(saved) from failure
        answer = f"{story.title}. {verdict.headline} {aside}".rstrip()
        show(f"{answer}\nReport: {self._output.out / out.REPORT_FILE}")

    def _show_notes(self) -> None:
        if not self._output.quiet:
            show_notes(self.table.notes[self._notes_shown :])
        self._notes_shown = len(self.table.notes)


def labels_table(ids: Any, labels: np.ndarray, probability: Any = None) -> pd.DataFrame:
    """Return the content of labels.csv."""
    table = pd.DataFrame({"id": np.asarray(ids, dtype=object), "label": labels})
    return table if probability is None else table.assign(probability=np.round(probability, 6))
