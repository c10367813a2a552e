"""The formats of DIMACS and METIS, which state their size and number their vertices from 1."""

import re
from dataclasses import dataclass

import numpy as np

from weylwalk.errors import InputError, warn
from weylwalk.model.graphs.edges import from_ends
from weylwalk.model.graphs.network import Network
from weylwalk.model.messages import brief

MAX_ISOLATED = 10**6
"""A file may declare so many vertices beyond those that its edges can reach. Each takes memory."""

_METIS_HEADER = re.compile(
    r"(?:[ \t]*+(?:%.*+)?\n)*+[ \t]*(?P<vertices>\d{1,12})[ \t]+(?P<edges>\d{1,12})"
    r"(?:[ \t]+(?P<flags>[01]{1,3})(?:[ \t]+(?P<constraints>\d{1,3}))?)?[ \t]*\n",
    re.ASCII,
)
_DIMACS_PROBLEM = re.compile(r"p\s+\w+\s+(?P<vertices>\d{1,12})\s+(?P<edges>\d{1,12})", re.ASCII)


def require_plausible_size(vertices: int, edges: int) -> None:
    """Refuse a file that declares far more vertices than so many edges can reach."""
    if vertices > 2 * edges + MAX_ISOLATED:
        raise InputError(
            f"it declares {vertices} vertices, and has room for only {edges} edges: "
            f"at most {MAX_ISOLATED} vertices may be isolated"
        )


def _vertex(field: str, vertices: int, line: int) -> int:
    if not (field.isdecimal() and len(field) < 13 and 1 <= int(field) <= vertices):
        raise InputError(f"line {line}: {brief(field)} is not one of the vertices 1 to {vertices}")
    return int(field)


def _weight(field: str, line: int) -> float:
    try:
        return float(field)
    except ValueError:
        raise InputError(f"line {line}: the weight {brief(field)} is not a number") from None


def _require_reverses(arcs: set[tuple[int, int]]) -> None:
    for tail, head in arcs:
        if (head, tail) not in arcs:
            raise InputError(
                f"it has an arc from {tail} to {head} and none back, "
                "but a walk needs each edge in both directions: add that arc"
            )


@dataclass(frozen=True)
class NumberedGraph:
    """A graph on the vertices 1 to `vertices`, as a list of edges and their weights."""

    vertices: int
    edges: list[tuple[int, int]]
    weights: list[float]

    def network(self) -> Network:
        """Build the graph, with its isolated vertices."""
        require_plausible_size(self.vertices, len(self.edges))
        ends = np.concatenate([np.array(self.edges, np.int64).ravel(), np.arange(1, self.vertices + 1)])
        return from_ends(ends, np.array(self.weights), isolated=self.vertices)


def read_dimacs(text: str) -> Network:
    """Read the line `p edge N M`, and then edges `e u v`, arcs `a u v weight`, or bare pairs `u v`."""
    graph = None
    declared = 0
    arcs = set()
    for number, line in enumerate(text.split("\n"), 1):
        fields = line.split()
        # The lines `n` describe vertices.
        if not fields or fields[0][0] in "cn%#":
            continue
        if graph is None and (problem := _DIMACS_PROBLEM.match(line.strip())):
            graph = NumberedGraph(int(problem["vertices"]), [], [])
            declared = int(problem["edges"])
            continue
        letter = fields.pop(0) if fields[0] in ("e", "a") else "e"
        if graph is None or len(fields) not in (2, 3):
            raise InputError(f"line {number}: {brief(line)} is not an edge of DIMACS, such as 'e 1 2'")
        edge = (_vertex(fields[0], graph.vertices, number), _vertex(fields[1], graph.vertices, number))
        graph.edges.append(edge)
        graph.weights.append(_weight(fields[2], number) if len(fields) == 3 else 1)
        if letter == "a":
            arcs.add(edge)
    if graph is None:
        raise InputError("it has no line such as 'p edge 10 15', which gives the size of a DIMACS graph")
    # Some collections count each edge once and list it twice, and others do the opposite.
    if declared not in (len(graph.edges), len(graph.edges) / 2, 2 * len(graph.edges)):
        warn(f"the DIMACS file declares {declared} edges and lists {len(graph.edges)}: it may be incomplete")
    _require_reverses(arcs)
    return graph.network()


def has_metis_shape(text: str) -> bool:
    """Whether a text begins with the header of METIS, and then has about one line for each vertex."""
    header = _METIS_HEADER.match(text)
    if not header:
        return False
    vertices = int(header["vertices"])
    lines = text.count("\n", header.end()) + 1
    if lines < vertices:
        return False
    trailing = text[-1000:]
    empty = trailing[len(trailing.rstrip()) :].count("\n")
    return lines - empty - text.count("%", header.end()) <= vertices


def parse_metis(text: str) -> NumberedGraph:
    """Parse the header `N M [flags [constraints]]`, and then the neighbours of each vertex on a line.

    The three flags say whether a line begins with the vertex's size, whether its weights come next, and
    whether each neighbour is followed by the weight of the edge.
    """
    header = _METIS_HEADER.match(text)
    if not header:
        raise InputError("a METIS file must begin with its numbers of vertices and edges")
    vertices = int(header["vertices"])
    has_sizes, has_vertex_weights, has_weights = (flag == "1" for flag in (header["flags"] or "").zfill(3))
    skipped = int(has_sizes) + (int(header["constraints"] or 1) if has_vertex_weights else 0)

    numbered = enumerate(text[header.end() :].split("\n"), header[0].count("\n") + 1)
    lines = [(number, line) for number, line in numbered if not line.lstrip().startswith("%")]
    if len(lines) < vertices or any(line.strip() for _, line in lines[vertices:]):
        found = sum(1 for _, line in lines if line.strip())
        raise InputError(f"a METIS file of {vertices} vertices has a line for each, and this has {found}")

    graph = NumberedGraph(vertices, [], [])
    arcs = set()
    for tail, (number, line) in enumerate(lines[:vertices], 1):
        fields = line.split()[skipped:]
        if has_weights and len(fields) % 2:
            raise InputError(
                f"line {number}: each neighbour must be followed by a weight, as the header says"
            )
        for place in range(0, len(fields), 2 if has_weights else 1):
            head = _vertex(fields[place], vertices, number)
            arcs.add((tail, head))
            if tail <= head:
                graph.edges.append((tail, head))
                graph.weights.append(_weight(fields[place + 1], number) if has_weights else 1)
    _require_reverses(arcs)
    if len(graph.edges) != int(header["edges"]):
        raise InputError(f"its METIS header declares {header['edges']} edges, and it has {len(graph.edges)}")
    return graph
