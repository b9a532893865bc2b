"""Which of the data's rows or columns each node of a graph stands for."""

import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from bscc_models._wording import counted, listing
from bscc_models.errors import InputError, InputWarning
from bscc_models.inputs.ids import canonical, spellings, written

# An edge list that lacks more of the data's nodes than this is taken to be the wrong graph.
_MOST_ISLANDS = 0.1


class Nodes(Protocol):
    """What matching reads of a ``Graph``."""

    @property
    def n_nodes(self) -> int: ...
    @property
    def ids(self) -> tuple[Any, ...] | None: ...
    @property
    def edges_only(self) -> bool: ...


def match_ids(graph: Nodes, ids: Sequence[Any]) -> np.ndarray:
    """Return each node's place among the data's ids.

    Ids match as written or else apart from case, leading zeros and the spelling of dates. Nodes
    that are merely numbered, from 0 or from 1, match ids numbered from the other, and match names
    by position.
    """
    wanted = [written(name) for name in ids]
    if repeated := [name for name, count in Counter(wanted).items() if count > 1]:
        raise InputError(
            f"The data's ids repeat ({listing(repeated)}), so they cannot be matched to the "
            "graph's nodes. Give each node one row."
        )
    own, ours, theirs = _keys(graph, ids)
    place = {name: index for index, name in enumerate(theirs)}
    known = sum(name in place for name in ours)
    if known == len(ours):
        return _with_islands(graph, np.array([place[name] for name in ours], dtype=int), wanted)

    if by_position(graph, ids):
        return match_numbers(graph, len(wanted))
    numbers, rows = _as_numbers(ours), _as_numbers(theirs)
    numberings = [each for each in (numbers, rows) if each is not None and _is_numbering(each)]
    if len(numberings) == 2 and len(ours) == len(theirs):
        return np.argsort(numberings[1])[numberings[0] - numberings[0].min()]

    spare = set(theirs) - set(ours)
    only_graph = [name for name, key in zip(own, ours, strict=True) if key not in place]
    only_data = [name for name, key in zip(wanted, theirs, strict=True) if key in spare]
    raise InputError(
        f"The graph's {len(own)} ids do not match the data's {len(wanted)}. "
        f"Only in the graph: {listing(only_graph, 8)}. "
        f"Only in the data: {listing(only_data, 8) or 'none'}. Use the same ids in both."
    )


def by_position(graph: Nodes, ids: Sequence[Any]) -> bool:
    """Tell whether `match_ids` goes by position: the nodes are numbered, and the data named."""
    _, ours, theirs = _keys(graph, ids)
    numbers, rows = _as_numbers(ours), _as_numbers(theirs)
    if numbers is None or not _is_numbering(numbers, gaps=graph.edges_only):
        return False
    return (rows is None or not _is_numbering(rows)) and len({*ours} & {*theirs}) < len(ours) / 2


def match_numbers(graph: Nodes, n_nodes: int) -> np.ndarray:
    """Return each node's place in data that have no ids, from its number."""
    numbers = _as_numbers(graph.ids or [str(k) for k in range(graph.n_nodes)])
    if numbers is None or not _is_numbering(numbers, gaps=True):
        raise InputError(
            f"The graph names its nodes ({listing(graph.ids or (), 3)}), but the data have no ids "
            "to match them to. Name the id column with --id, or index the data by id."
        )
    # Only the lowest and the highest number show where the numbering starts.
    if numbers.max() - numbers.min() + 1 != n_nodes:
        raise size_mismatch(graph, n_nodes)
    first = numbers.min()
    return _with_islands(graph, numbers - first, [str(first + k) for k in range(n_nodes)])


def size_mismatch(graph: Nodes, n_nodes: int) -> InputError:
    """Return the error for a graph and data of different sizes."""
    hint = " In an edge list, give a node without edges a loop, such as 7,7."
    return InputError(
        f"The graph has {graph.n_nodes} nodes but the data have {n_nodes}. Give a graph with one "
        f"node for each.{hint if graph.edges_only else ''}"
    )


def _keys(graph: Nodes, ids: Sequence[Any]) -> tuple[Sequence[Any], list, list]:
    """Return the nodes' names, and those and the ids in the spelling in which most agree."""
    own, best = graph.ids or tuple(map(str, range(graph.n_nodes))), None
    for ours, theirs in spellings(own, ids):
        shared = len({*ours} & {*theirs})
        distinct = len({*ours}) == len(ours) and len({*theirs}) == len(theirs)
        if best is None or (distinct and shared > best[0]):
            best = shared, ours, theirs
        if best[0] == len(own):
            break
    assert best is not None
    return own, best[1], best[2]


def _as_numbers(names: Sequence[str]) -> np.ndarray | None:
    plain = [canonical(name) for name in names]
    if plain and all(name.isascii() and name.isdigit() and len(name) < 18 for name in plain):
        return np.array(plain, dtype=np.int64)
    return None


def _is_numbering(numbers: np.ndarray, gaps: bool = False) -> bool:
    span = numbers.max() - numbers.min() + 1
    return bool(numbers.min() <= 1 and span <= len(numbers) * (2 if gaps else 1))


def _with_islands(graph: Nodes, places: np.ndarray, wanted: Sequence[str]) -> np.ndarray:
    """Accept a few nodes that the graph lacks, if it is an edge list and so cannot name them."""
    absent = np.setdiff1d(np.arange(len(wanted)), places)
    if not len(absent):
        return places
    names = listing([wanted[k] for k in absent], 8)
    cut_short = len(absent) > 1 and absent[0] == graph.n_nodes
    if not graph.edges_only or cut_short or len(absent) > max(1, _MOST_ISLANDS * len(wanted)):
        raise InputError(f"{size_mismatch(graph, len(wanted))} Only in the data: {names}.")
    message = f"The edge list never names {counted(len(absent), 'node')}, kept as islands: {names}."
    warnings.warn(message, InputWarning, stacklevel=4)
    return places
