"""Which rows of two objects are the same rows."""

import re
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bscc_models._wording import listing
from bscc_models.errors import InputError, InputWarning
from bscc_models.inputs.dates import parse_dates
from bscc_models.inputs.frames import counts_rows, index_of, to_pandas


def aligned(values: Any, like: Any, name: str = "y") -> Any:
    """Put a series or frame in the row order of ``like``, if both have ids.

    An array has no ids, and neither has an index 0, 1, 2, ... unless the other side holds the
    same numbers in another order. What has none is returned as it is, to be matched by position.

    Raises
    ------
    InputError
        If the ids differ, or repeat and come in two orders.

    Examples
    --------
    >>> aligned(pd.Series({"b": 2, "a": 1}), pd.Index(["a", "b"])).tolist()
    [1, 2]
    """
    own, wanted = index_of(values), index_of(like)
    if own is None or wanted is None or own.equals(wanted) or isinstance(values, pd.Index):
        return values
    places = places_among(wanted, own)
    if counts_rows(own) or counts_rows(wanted):
        if places is None or own.dtype.kind not in "iuf" or wanted.dtype.kind not in "iuf":
            return values
        warn_of_renumbering(name, f"{name}.to_numpy()")
    if places is None:
        raise mismatch(
            wanted, own, ("the data", name), f"Pass {name}.to_numpy() to match by position."
        )
    return to_pandas(values).iloc[places].set_axis(wanted)


def aligned_columns(frame: pd.DataFrame, fitted: Sequence[str]) -> pd.DataFrame:
    """Put columns labelled by numbers or dates in the fit's order, unless they only count."""
    if (places := places_among(fitted, frame.columns)) is not None:
        return frame.iloc[:, places]
    if counts_rows(frame.columns) or list(fitted) == [str(j) for j in range(len(fitted))]:
        return frame
    raise mismatch(fitted, frame.columns, ("the fit", "X's columns"), "Use the same in both.")


def places_among(ids: Sequence[Any], others: Sequence[Any]) -> np.ndarray | None:
    """Return where each id stands among the others, if they are the same ids, each once."""
    if len(ids) != len(others):
        return None
    for ours, theirs in spellings(ids, others):
        if ours == theirs:
            return np.arange(len(ours))
        place = {key: at for at, key in enumerate(theirs)}
        if len(place) == len(ours) and place.keys() == set(ours):
            return np.array([place[key] for key in ours], dtype=int)
    return None


def spellings(ids: Sequence[Any], others: Sequence[Any]) -> Iterator[tuple[list, list]]:
    """Yield both lists of ids in ever looser spellings: as written, `canonical`, as moments."""
    yield [written(name) for name in ids], [written(name) for name in others]
    yield [canonical(name) for name in ids], [canonical(name) for name in others]
    try:
        ours = parse_dates(ids)
        theirs = None if ours is None else parse_dates(others)
    except InputError:
        return
    if theirs is not None:
        yield list(ours), list(theirs)


def written(name: Any) -> str:
    """Spell an id as text. A pair reads the same whether it holds Python's numbers or NumPy's."""
    if isinstance(name, tuple):
        return str(tuple(part.item() if isinstance(part, np.number) else part for part in name))
    return str(pd.Timestamp(name) if isinstance(name, np.datetime64) else name)


def canonical(name: Any) -> str:
    """Spell an id so that 01001, 1001 and 1001.0 agree, as do Ashe and ASHE."""
    if isinstance(name, tuple):
        return str(tuple(map(canonical, name)))
    text = " ".join(written(name).split())  # a space may be a no-break one
    number = re.fullmatch(r"0*(\d+)(\.0*)?", text, re.ASCII)
    return number[1] if number else text.casefold()


def mismatch(
    ids: Sequence[Any], others: Sequence[Any], sides: tuple[str, str], remedy: str
) -> InputError:
    """Return the error that lists the ids found on one side only, or else those that repeat."""
    ours, theirs = max(spellings(ids, others), key=lambda pair: len(set(pair[0]) & set(pair[1])))
    shared = set(ours) & set(theirs)
    alone = [
        listing((name for name, key in zip(names, keys, strict=True) if key not in shared), 8)
        for names, keys in ((ids, ours), (others, theirs))
    ]
    if any(alone):
        found = (
            f"Only in {side}: {only or 'none'}." for side, only in zip(sides, alone, strict=True)
        )
        fault = f"differ. {' '.join(found)}"
    else:
        both = (pd.Series(keys) for keys in (ours, theirs))
        repeated = pd.concat([keys[keys.duplicated()] for keys in both]).unique()
        fault = f"repeat ({listing(repeated)}) and are not in the same order."
    return InputError(f"The ids of {sides[0]} and of {sides[1]} {fault} {remedy}")


def warn_of_renumbering(name: str, by_position: str) -> None:
    """Note a match by id where one side counts 0, 1, 2, ..., which may be mere positions."""
    warnings.warn(
        f"The data and {name} have the same row numbers in different orders, and were matched by "
        f"those numbers. To match them by position, pass {by_position}.",
        InputWarning,
        stacklevel=4,
    )
