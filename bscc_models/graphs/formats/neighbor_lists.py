"""The neighbour lists of spatial statistics: GAL, GWT, INLA and GeoBUGS."""

import re
from dataclasses import replace

import numpy as np

from bscc_models._wording import counted, listing
from bscc_models.errors import InputError
from bscc_models.graphs.formats.weights import EdgeValues
from bscc_models.graphs.graph import Graph

Lines = list[tuple[int, list[str]]]

MOST_UNLISTED_NODES = 1_000_000
_COUNT = re.compile(r"[0-9]{1,30}")


def sniff(text: str) -> str | None:
    """Return the format of a file that opens with its number of nodes, if this one does."""
    lines = _lines(text)
    # An edge list has two or three numbers on every line.
    is_table = len(lines) > 1 and {len(words) for _, words in lines} in ({2}, {3})
    if not is_table and (records := _free_records(lines)):
        # GAL has the same words, with each node's neighbours on a line of their own.
        widths = [len(words) for _, words in lines]
        as_gal = [1, *(size for listed in records.values() for size in (2, len(listed)) if size)]
        return "gal" if widths[:2] == [1, 2] and sorted(widths) == sorted(as_gal) else "inla"
    if len(lines) < 2:
        return None
    top, rest = lines[0][1], [words for _, words in lines[1:]]
    titled = len(top) >= 4 and top[0] == "0" and top[1].isdigit() and not top[-1][0].isdigit()
    if not (titled or (len(top) == 1 and top[0].isdigit())):
        return None
    if not titled and all(len(words) > 1 and words[1] == str(len(words) - 2) for words in rest):
        return "inla"
    return "gwt" if len(rest[0]) == 3 else "gal"


def read_gal(text: str) -> Graph:
    """Read GeoDa's GAL: for each node a line "id count", then a line of its neighbours."""
    n_nodes, lines = _size_and_body(text)
    records = iter(lines)
    neighbors: dict[str, list[str]] = {}
    for number, words in records:
        if len(words) != 2 or not words[1].isdigit():
            raise InputError(f"Line {number} should hold a node and its number of neighbours.")
        listed = next(records, (0, []))[1] if int(words[1]) else []
        _add_node(neighbors, words, listed, number)
    return _from_lists(neighbors, n_nodes)


def read_inla(text: str) -> Graph:
    """Read INLA's graph file: the number of nodes, then "id count neighbours" for each."""
    records = _free_records(_lines(text))
    if records is not None:
        return _from_lists(records, len(records))
    # The file is irregular. Taken as one node a line, it shows where.
    n_nodes, lines = _size_and_body(text)
    neighbors: dict[str, list[str]] = {}
    for number, words in lines:
        if len(words) < 2 or not words[0].isdigit():
            raise InputError(f"Line {number} should hold a node's number, a count and neighbours.")
        _add_node(neighbors, words, words[2:], number)
    return _from_lists(dict(sorted(neighbors.items(), key=lambda item: int(item[0]))), n_nodes)


def read_gwt(text: str, values: EdgeValues | None = None) -> Graph:
    """Read GeoDa's GWT: one line "source target value" for each directed edge."""
    n_nodes, lines = _size_and_body(text)
    check_declared_nodes(n_nodes, len(lines))
    weights = []
    for number, words in lines:
        try:
            _, _, weight = words
            weights.append(float(weight))
        except ValueError:
            raise InputError(f"Line {number} should hold two nodes and a weight.") from None
    pairs = np.array([words[:2] for _, words in lines], dtype=object).reshape(-1, 2)
    names = list(dict.fromkeys(pairs.T.ravel()))
    if len(names) > n_nodes:
        raise InputError(f"The first line announces {n_nodes} nodes, but there are {len(names)}.")
    if all(name.isdigit() for name in names):
        first = 0 if "0" in names else 1
        every = [str(first + k) for k in range(n_nodes)]
        names = every if set(names) <= set(every) else names
    written = np.array(weights)
    hint = "GeoDa writes distances in GWT files" if _may_be_distances(pairs, written) else None
    values = values or EdgeValues(None, [])
    graph = Graph.from_edges(pairs, weights=values.weights(written, hint), ids=names)
    return replace(graph, edges_only=len(names) < n_nodes)


def read_geobugs(text: str) -> Graph:
    """Read GeoBUGS' list of ``num``, ``adj`` and perhaps ``weights``."""
    vectors = {}
    for name, body in re.findall(r"\b(num|adj|weights)\s*=\s*c\s*\(([^)]*)\)", text):
        try:
            vectors[name] = np.array([w.rstrip("L") for w in re.findall(r"[^,\s]+", body)], float)
        except ValueError as error:
            raise InputError(
                f"The list {name} holds something that is no number: {error}."
            ) from None
    if not {"num", "adj"} <= set(vectors):
        raise InputError("A GeoBUGS file needs both num = c(...) and adj = c(...).")
    counts, targets = vectors["num"], vectors["adj"]
    if counts.sum() != len(targets) or np.any((counts < 0) | (counts % 1 != 0)):
        raise InputError(f"num adds up to {counts.sum():g}, but adj lists {len(targets)} nodes.")
    if len(outside := targets[(targets < 1) | (targets > len(counts))]):
        raise InputError(f"adj names node {outside[0]:g}, but nodes run from 1 to {len(counts)}.")
    pairs = np.column_stack([np.arange(len(counts)).repeat(counts.astype(int)), targets - 1])
    return Graph.from_edges(pairs, weights=vectors.get("weights"), ids=range(1, len(counts) + 1))


def numbered(graph: Graph, first: int) -> Graph:
    """Give the nodes their numbers as ids, so that a table in another order is matched."""
    return replace(graph, ids=tuple(str(first + k) for k in range(graph.n_nodes)))


def check_declared_nodes(n_nodes: int, n_edges: int) -> None:
    """Refuse a header that declares far more nodes than the file's edges can name."""
    if n_nodes > 2 * n_edges + MOST_UNLISTED_NODES:
        raise InputError(
            f"The header declares {n_nodes:,} nodes, but the file lists "
            f"{counted(n_edges, 'edge')}. The limit is {MOST_UNLISTED_NODES:,} nodes without an "
            "edge. Correct the header."
        )


def _may_be_distances(pairs: np.ndarray, values: np.ndarray) -> bool:
    """Kernel weights bind a node to itself, and standardised weights add up to 1 for each node."""
    sums = np.bincount(np.unique(pairs[:, 0].astype(str), return_inverse=True)[1], values)
    return not (values[pairs[:, 0] == pairs[:, 1]].any() or np.allclose(sums, 1, atol=1e-3))


def _free_records(lines: Lines) -> dict[str, list[str]] | None:
    """Read INLA's numbers wherever the lines break; None unless they describe each node once."""
    words = [word for _, line in lines for word in line]
    if not words or not all(_COUNT.fullmatch(word) for word in words):
        return None
    records, at = {}, 1
    while at + 1 < len(words) and words[at] not in records:
        end = at + 2 + int(words[at + 1])
        records[words[at]], at = words[at + 2 : end], end
    first = 0 if "0" in records else 1
    nodes = [str(first + k) for k in range(len(records))]
    if at != len(words) or len(records) != int(words[0]) or set(records) != set(nodes):
        return None
    return {node: records[node] for node in nodes}


def _lines(text: str) -> Lines:
    split = ((number, line.split()) for number, line in enumerate(text.split("\n"), 1))
    return [(number, words) for number, words in split if words and words[0][0] != "#"]


def _size_and_body(text: str) -> tuple[int, Lines]:
    lines = _lines(text)
    top = lines[0][1] if lines else [""]
    size = top[1] if len(top) > 1 and top[0] == "0" else top[0]
    if not _COUNT.fullmatch(size):
        raise InputError("The first line should give the number of nodes.")
    return int(size), lines[1:]


def _add_node(
    neighbors: dict[str, list[str]], words: list[str], listed: list[str], number: int
) -> None:
    node, count = words[:2]
    if node in neighbors:
        raise InputError(f"Line {number} describes node {node} for the second time.")
    if count != str(len(listed)):
        raise InputError(
            f"Line {number} gives node {node} {count} neighbours, but {len(listed)} are listed."
        )
    neighbors[node] = listed


def _from_lists(neighbors: dict[str, list[str]], n_nodes: int) -> Graph:
    if len(neighbors) != n_nodes:
        raise InputError(
            f"The first line announces {n_nodes} nodes, but {len(neighbors)} are described. "
            "The file may be cut short."
        )
    pairs = [(node, other) for node, others in neighbors.items() for other in others]
    if unknown := sorted({other for _, other in pairs} - set(neighbors)):
        raise InputError(f"The neighbours {listing(unknown)} are not among the nodes.")
    return Graph.from_edges(np.array(pairs, dtype=object), ids=list(neighbors))
