"""Where a ``[[data]]`` entry's replicates come from: a simulator, or a file that is read once."""

import inspect
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bscc_models._wording import listing
from bscc_models.batch.config import DataEntry
from bscc_models.batch.grids import check_names, flattened, points
from bscc_models.batch.identity import digest
from bscc_models.errors import InputError
from bscc_models.graphs.convert import as_graph
from bscc_models.graphs.graph import Graph
from bscc_models.graphs.matching import canonical
from bscc_models.graphs.table_chain import chain_in_time
from bscc_models.studies.datasets import SIMULATORS, Dataset
from bscc_models.tables.options import ReadOptions
from bscc_models.tables.table import Table, read_table
from bscc_models.validation import check_choice


@dataclass(frozen=True, eq=False)
class Source:
    """One point of a ``[[data]]`` entry.

    Attributes
    ----------
    point : dict
        The arguments that set it apart from the entry's other points.
    table : Dataset or None
        A file's content. Each replicate holds out another ``test_share`` of its rows.
    """

    name: str
    point: dict[str, Any]
    simulator: str | None = None
    arguments: dict[str, Any] | None = None
    table: Dataset | None = None
    test_share: float = 0.0

    @cached_property
    def key(self) -> str:
        """A digest of all that decides the data, which their name and path do not."""
        return digest(self.simulator, self.arguments, self.table, self.test_share)

    def draw(self, seed: int) -> Dataset:
        """Return one replicate."""
        if self.table is None:
            return SIMULATORS[str(self.simulator)](**self.arguments or {}, seed=seed)
        if not self.test_share:
            return self.table
        X, y, labels = self.table.X, self.table.y, self.table.labels
        shuffled = np.random.default_rng(seed).permutation(len(y))
        test, train = map(np.sort, np.split(shuffled, [max(round(self.test_share * len(y)), 1)]))
        split = self.table._replace(
            X=X.iloc[train], y=y.iloc[train], X_test=X.iloc[test], y_test=y.iloc[test]
        )
        if labels is None:
            return split
        return split._replace(labels=labels[train], test_labels=labels[test])


def sources_of(entry: DataEntry, folder: Path, notes: list[str]) -> list[Source]:
    """Check an entry, and read its files, whose paths start at ``folder``."""
    if entry.path is not None:
        table = _read(entry, folder, notes)
        return [Source(entry.title, {}, None, None, table, entry.test_share)]
    simulator = check_choice("simulator", entry.simulator, SIMULATORS)
    known = [name for name in inspect.signature(SIMULATORS[simulator]).parameters if name != "seed"]
    if ("graph" in known) != (entry.graph is not None):
        remedy = "needs a 'graph'" if "graph" in known else "takes no 'graph'"
        raise InputError(f"The simulator {simulator!r} {remedy}.")
    given = {}
    if entry.graph is not None:  # simulated values have no ids to match
        given["graph"] = replace(_graph(entry, folder, notes), ids=None, edges_only=False)
    sources = []
    for point in points(entry):
        arguments = flattened(entry.params) | point
        check_names(arguments, known, f"The simulator {simulator!r}")
        sources.append(Source(entry.title, point, simulator, arguments | given))
        try:
            sources[-1].draw(0)
        except InputError:
            raise
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(f"The simulator cannot use {arguments}: {error}.") from None
    return sources


def _read(entry: DataEntry, folder: Path, notes: list[str]) -> Dataset:
    options = ReadOptions(
        entry.id,
        tuple(entry.ignore),
        entry.transpose,
        entry.sep,
        entry.decimal,
        entry.encoding,
        entry.header,
        entry.sheet,
        tuple(entry.categorical),
        entry.day_first,
    )
    table = read_table(_located(str(entry.path), entry, folder), options)
    kept = _kept_rows(table, entry.rows)
    X = y = labels = graph = None
    if entry.signal is not None:
        y = table.column(entry.signal, allow_missing=True)[kept]
    else:
        taken = [name for name in (entry.labels, entry.response) if name is not None]
        on_columns = entry.graph is not None and entry.response is not None
        X = table.features(
            exclude=[*taken, *entry.rows],
            allow_missing=True,
            keep_constant=on_columns,
            categories=True,
        )
        X = X[kept]
    if entry.response is not None:
        y = table.mixed([entry.response]).iloc[:, 0][kept]
    if entry.labels is not None:
        cells = table.text(entry.labels)
        if (empty := cells.isna().to_numpy() & kept).any():
            where = table.place(int(empty.argmax()))
            raise InputError(f"{entry.labels!r} is empty in {where}. Every row needs its label.")
        labels = pd.factorize(cells[kept].map(canonical))[0]
    if entry.graph is not None:
        if X is not None and y is not None:
            ids, named = list(X.columns), table.has_header
        else:
            ids, named = list(table.ids[kept]), table.id_column is not None
        if entry.graph != "chain":
            graph = _graph(entry, folder, notes, len(ids), ids if named else None)
        elif X is not None and y is not None:
            graph = chain_in_time(table, ids, "columns")
        else:
            graph = chain_in_time(table, list(table.ids), "rows", kept)
    notes += [f"{table.path.name}: {note}" for note in table.notes]
    return Dataset(X, y, graph=graph, labels=labels)


def _kept_rows(table: Table, wanted: dict[str, list[Any]]) -> np.ndarray:
    kept = np.ones(len(table), dtype=bool)
    for name, values in wanted.items():
        cells = table.text(name).map(canonical, na_action="ignore")
        if absent := [value for value in values if not (cells == canonical(str(value))).any()]:
            raise InputError(f"No row has {listing(absent)} in the column {name!r}.")
        kept &= cells.isin([canonical(str(value)) for value in values]).to_numpy()
    if not kept.any():
        raise InputError("'rows' leaves no row.")
    return kept


def _graph(
    entry: DataEntry,
    folder: Path,
    notes: list[str],
    n_nodes: int | None = None,
    ids: list[Any] | None = None,
) -> Graph:
    if isinstance(entry.graph, list):
        graph = Graph.lattice(*entry.graph)
    elif isinstance(entry.graph, str):
        path, said = _located(entry.graph, entry, folder), list[str]()
        graph = Graph.read(path, ids=ids, edge_values="auto", notes=said)
        if ids is None and n_nodes is not None:
            said.append("The table has no ids, so it is matched to the graph by position.")
        notes += [f"{path.name}: {note}" for note in said]
    else:
        raise InputError("'graph' is a file, \"chain\", or a lattice's sizes such as [30, 30].")
    return as_graph(graph, n_nodes)


def _located(name: str, entry: DataEntry, folder: Path) -> Path:
    path = folder / Path(name).expanduser()
    if not path.exists():
        source = f" {' '.join(entry.source.split())}" if entry.source else ""
        raise InputError(f"There is no file {path}. Put it there, or set --data-dir.{source}")
    return path
