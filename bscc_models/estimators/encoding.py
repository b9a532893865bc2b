"""Tables with text columns, as numbers."""

import warnings
from collections.abc import Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bscc_models._wording import listing, suggestion
from bscc_models.errors import InputError, InputWarning
from bscc_models.validation import check_memory, check_table

MOSTLY_NUMBERS = 0.7  # a column with this share of numbers has typing slips, not categories


def as_frame(X: Any) -> tuple[pd.DataFrame, bool]:
    """Return any table as a frame with text for column names, and whether it had names."""
    if hasattr(X, "to_pandas"):
        X = X.to_pandas()
    if isinstance(X, pd.DataFrame) and any(isinstance(name, str) for name in X.columns):
        frame = X.rename(columns=str)
        if frame.columns.has_duplicates:
            repeated = frame.columns[frame.columns.duplicated()].unique()
            raise InputError(f"X has several columns named {listing(repeated)}. Rename them.")
        return frame, True
    cells = np.asarray(X, dtype=object) if isinstance(X, list | tuple | pd.DataFrame) else X
    has_text = getattr(cells, "ndim", 0) == 2 and cells.dtype.kind in "OU"
    if not (has_text and any(isinstance(cell, str) for cell in cells.flat)):
        cells = check_table(X).values
    index = X.index if isinstance(X, pd.DataFrame) else None
    frame = pd.DataFrame(cells, index, [f"x{j}" for j in range(cells.shape[1])])
    for name in frame.columns if has_text else []:
        if (numbers := pd.to_numeric(frame[name], errors="coerce")).notna().all():
            frame[name] = numbers
    return frame, False


def column_names(given: Any, frame: pd.DataFrame, argument: str) -> list[str]:
    """Resolve one name or position, or a list of them, to the frame's column names."""
    names = []
    for column in [given] if np.ndim(given) == 0 else given:
        is_position = isinstance(column, Integral) and not isinstance(column, bool)
        if is_position and -frame.shape[1] <= column < frame.shape[1]:
            column = frame.columns[column]
        if not isinstance(column, str) or column not in frame.columns:
            raise InputError(
                f"{argument} names {column!r}, which is no column of X."
                f"{suggestion(column, frame.columns)} Its columns are {listing(frame.columns, 12)}."
            )
        names.append(str(column))
    return list(dict.fromkeys(names))


class Encoding(NamedTuple):
    """Some columns of a table, with indicator columns in place of text.

    Attributes
    ----------
    columns : list of str
    levels : dict
        For each text column, the share of fitted rows at each level that has an indicator.
    baselines : dict
        For each text column, the level that has none, if any.
    """

    columns: list[str]
    levels: dict[str, dict[str, float]]
    baselines: dict[str, str]

    @classmethod
    def of(cls, frame: pd.DataFrame, columns: Sequence[str], baseline: bool) -> "Encoding":
        """Learn the levels. With ``baseline``, each column's first level has no indicator."""
        levels, baselines = {}, {}
        for name in (name for name in columns if _is_text(frame[name])):
            levels[name] = _text(frame[name]).value_counts(normalize=True).sort_index().to_dict()
            if baseline:
                baselines[name] = next(iter(levels[name]))
                del levels[name][baselines[name]]
        width = sum(map(len, levels.values()))
        check_memory(32 * len(frame) * width, "Encoding the text", "Leave out columns of names.")
        return cls(list(columns), levels, baselines)

    @property
    def names(self) -> list[str]:
        """The encoded columns' names; an indicator's is ``column=level``."""
        return [
            name if level is None else f"{name}={level}"
            for name in self.columns
            for level in self.levels.get(name, [None])
        ]

    @property
    def indicators(self) -> np.ndarray:
        """Which encoded columns are indicators."""
        marks = [name in self.levels for name in self.columns for _ in self.levels.get(name, [0])]
        return np.array(marks, dtype=bool)

    def transform(self, frame: pd.DataFrame) -> np.ndarray:
        """Return the encoded columns. A level that the fit never saw counts as the average one."""
        encoded = np.empty((len(frame), len(self.names)))
        if numeric := [name for name in self.columns if name not in self.levels]:
            encoded[:, ~self.indicators] = check_table(frame[numeric]).values
        blocks = []
        for name, shares in self.levels.items():
            text = _text(frame[name]).to_numpy(dtype=object)
            at = pd.Index(list(shares), dtype=object).get_indexer(text)
            blocks.append((at[:, None] == np.arange(len(shares))).astype(float))
            if (unseen := (at < 0) & (text != self.baselines.get(name))).any():
                blocks[-1][unseen] = list(shares.values())
                message = f"Column {name!r} has {listing(pd.unique(text[unseen]))}, which the fit"
                warnings.warn(f"{message} never saw; the average level stands in.", InputWarning, 2)
        if blocks:
            encoded[:, self.indicators] = np.hstack(blocks)
        return encoded


def _is_text(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    if column.dtype.kind != "O" or not any(isinstance(cell, str) for cell in column):
        return False
    share = pd.to_numeric(column.dropna(), errors="coerce").notna().mean()
    return bool(share < MOSTLY_NUMBERS)


def _text(column: pd.Series) -> pd.Series:
    if column.isna().any():
        raise InputError(
            f"X has a missing value at row {column.index[column.isna()].tolist()[0]!r}, column "
            f"{column.name!r}. Fill it in, with a level such as 'unknown', or remove the row."
        )
    return column.astype(str).str.strip()
