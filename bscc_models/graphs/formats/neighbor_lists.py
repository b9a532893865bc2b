"""The neighbour lists of spatial statistics: GAL, GWT, INLA and GeoBUGS."""

import re
from dataclasses import replace

import numpy as np

from bscc_models._wording import listing
from bscc_models.errors import InputError
from bscc_models.graphs.graph import Graph

Lines = list[tuple[int, list[str]]]


def sniff(text: str) -> str | None:
    """Return the format of a file that opens with its number of nodes, if this one does."""
    lines = _lines(text)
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
    """Read INLA's graph file: for each node one line "id count neighbours"."""
    n_nodes, lines = _size_and_body(text)
    neighbors: dict[str, list[str]] = {}
    for number, words in lines:
        if len(words) < 2 or not words[0].isdigit():
            raise InputError(f"Line {number} should hold a node's number, a count and neighbours.")
        _add_node(neighbors, words, words[2:], number)
    return _from_lists(dict(sorted(neighbors.items(), key=lambda item: int(item[0]))), n_nodes)


def read_gwt(text: str) -> Graph:
    """Read GeoDa's GWT: one line "source target weight" for each directed edge."""
    n_nodes, lines = _size_and_body(text)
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
    # A listed neighbour with a zero shows that the column holds distances, which are no weights.
    graph = Graph.from_edges(pairs, weights=None if 0 in weights else weights, ids=names)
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


def _lines(text: str) -> Lines:
    split = ((number, line.split()) for number, line in enumerate(text.split("\n"), 1))
    return [(number, words) for number, words in split if words and words[0][0] != "#"]


def _size_and_body(text: str) -> tuple[int, Lines]:
    lines = _lines(text)
    top = lines[0][1] if lines else [""]
    size = top[1] if len(top) > 1 and top[0] == "0" else top[0]
    if not size.isdigit() or int(size) > 1e8:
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
