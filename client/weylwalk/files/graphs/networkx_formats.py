"""The graph formats that NetworkX parses, with checks for what it would misread in silence.

Importing this module imports NetworkX, which is slow, so it is imported only for such a file.
"""

import io
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import networkx
import numpy as np

from weylwalk.errors import InputError, warn
from weylwalk.files.graphs.archives import parsing
from weylwalk.files.graphs.numbered import require_plausible_size
from weylwalk.model.graphs.edges import from_networkx
from weylwalk.model.graphs.network import Network
from weylwalk.model.messages import brief

_PAJEK_VERTEX = re.compile(r'(?P<number>\d+)(?:\s+(?:"(?P<quoted>[^"]*)"|(?P<bare>\S+)))?')
_PAJEK_EDGE = re.compile(r"\d+\s+\d+(?:\s+[-+.\d]\S*)?(?!\S)")


def _relabelled(graph: Any, labels: Mapping[Any, object]) -> Any:
    """The graph with its nodes' labels in place of their numbers, if each has a label of its own."""
    if len({str(label) for label in labels.values()}) == len(graph):
        return networkx.relabel_nodes(graph, labels)
    if labels:
        warn("the vertices are known by their numbers in the file, because not each has a label of its own")
    return graph


def _xml_file(text: str) -> io.BytesIO:
    """The XML as UTF-8, without the declaration of the encoding that it was saved in."""
    if "<!ENTITY" in text:
        raise InputError("it defines XML entities, which may expand without bound: write their text in place")
    return io.BytesIO(re.sub(r"\A\s*<\?xml[^>]*\?>", "", text).encode())


def _with_numeric_weights(graph: Any) -> Any:
    """NetworkX applies no default weight, and leaves a weight as text if its type is not declared."""
    default = graph.graph.get("edge_default", {}).get("weight", 1)
    for _, _, attributes in graph.edges(data=True):
        attributes["weight"] = float(attributes.get("weight", default))
    return graph


def read_graphml(text: str) -> Network:
    """Read GraphML. The vertices are known by their `id`."""
    graphs = len(re.findall(r"<graph[\s>]", text)) - text.count('yfiles.foldertype="group"')
    if graphs > 1:
        raise InputError(f"it holds {graphs} graphs, side by side or nested: save one to a file of its own")
    with parsing("GraphML"):
        graph = _with_numeric_weights(networkx.read_graphml(_xml_file(text)))
    return from_networkx(graph)


def read_gexf(text: str) -> Network:
    """Read GEXF. The vertices are known by their `id`."""
    with parsing("GEXF"):
        graph = _with_numeric_weights(networkx.read_gexf(_xml_file(text)))
    return from_networkx(graph)


def read_gml(text: str) -> Network:
    """Read GML. The vertices are known by their `label`, or failing that by their `id`."""
    # NetworkX refuses a repeated edge unless the file declares a multigraph, which few do.
    text = re.sub(r"^(\s*graph\s*\[)", r"\1 multigraph 1 ", text, count=1, flags=re.MULTILINE)
    with parsing("GML"):
        graph = networkx.parse_gml(text.split("\n"), label="id")
        graph = _relabelled(graph, networkx.get_node_attributes(graph, "label"))
    return from_networkx(graph)


def read_node_link(text: str) -> Network:
    """Read the JSON of `networkx.node_link_data`, which D3 uses too."""
    with parsing("JSON"):
        data = json.loads(text)
        key = "links" if "links" in data else "edges"
        if "nodes" not in data or key not in data:
            raise InputError(f"JSON must have the keys 'nodes' and 'edges', found {brief(list(data))}")
        graph = _with_numeric_weights(networkx.node_link_graph(data, edges=key))
    if len(graph) > len(data["nodes"]):
        raise InputError("an edge has a source or a target that is not the id of one of its nodes")
    return from_networkx(graph)


def read_graph6(text: str) -> Network:
    """Read one graph in the format graph6 or sparse6. Its vertices count from 0."""
    lines = text.split()
    if len(lines) != 1:
        raise InputError(f"it holds {len(lines)} graphs, one on each line: save one to a file of its own")
    data = re.sub(r"\A>>\w+6<<", "", lines[0]).encode()
    with parsing("graph6"):
        if not re.fullmatch(rb":?[?-~]+", data):
            raise InputError("graph6 and sparse6 have only the characters from '?' to '~'")
        if data.startswith(b":"):
            vertices, _ = networkx.readwrite.graph6.data_to_n([byte - 63 for byte in data[1:9]])
            require_plausible_size(vertices, len(data))
            graph = networkx.from_sparse6_bytes(data)
        else:
            graph = networkx.from_graph6_bytes(data)
    return from_networkx(graph)


def read_adjacency_list(text: str) -> Network:
    """Read lines that each have a vertex and its neighbours, or NetworkX's multiline form of them."""
    lines = [line.strip() for line in text.split("\n")]
    lines = [line for line in lines if line and not line.startswith(("#", "%"))]
    with parsing("adjacency list"):
        if any(line.endswith("}") for line in lines):
            graph = networkx.parse_multiline_adjlist(iter(lines), comments="\0")
        elif any("(" in line or '"' in line for line in lines):
            raise InputError("the labels of an adjacency list must be single words: save it as GraphML")
        else:
            words = [re.sub(r"[,;]|:(?=\s|$)|\s#\s.*", " ", line) for line in lines]
            graph = networkx.parse_adjlist(words, comments="\0")
    if any(node.startswith("#") for node in graph):
        raise InputError("in an adjacency list, '#' begins a comment and no label: save the edges as CSV")
    return from_networkx(graph)


def _pajek_sections(text: str) -> Iterator[tuple[list[str], list[str]]]:
    """The words of each heading, such as `*Vertices 10`, and the lines below it."""
    for section in re.split(r"^[ \t]*\*", text, flags=re.MULTILINE)[1:]:
        heading, *lines = (line.strip() for line in section.split("\n"))
        yield heading.lower().split(), [line for line in lines if line and not line.startswith(("%", "#"))]


def _pajek_edges(kind: str, lines: Sequence[str]) -> Any:
    """One section of edges or arcs, as a graph whose nodes are the vertices' numbers."""
    if kind == "matrix":
        graph = networkx.from_numpy_array(np.loadtxt(lines, ndmin=2), create_using=networkx.DiGraph)
        return networkx.relabel_nodes(graph, lambda node: node + 1)
    if kind.endswith("list"):
        graph_type = networkx.DiGraph if kind == "arcslist" else networkx.Graph
        return networkx.parse_adjlist(lines, nodetype=int, create_using=graph_type)
    edges = []
    for line in lines:
        if not (edge := _PAJEK_EDGE.match(line)):
            raise InputError(f"{brief(line)} is not an edge of Pajek, such as '1 2'")
        edges.append(edge[0])
    return networkx.relabel_nodes(networkx.parse_pajek(["*vertices 0", f"*{kind}", *edges]), int)


def read_pajek(text: str) -> Network:
    """Read a Pajek network. The vertices are known by their labels, or failing that by their numbers.

    NetworkX gets one section at a time. Given a whole file, it takes a second heading for an edge, takes
    edges for vertices if those are not listed, and merges vertices that have the same label.
    """
    vertices = None
    labels: dict[int, str] = {}
    sections = []
    with parsing("Pajek"):
        for (kind, *sizes), lines in _pajek_sections(text):
            if kind == "vertices" and vertices is None:
                vertices = int(sizes[0])
                for line in lines:
                    if not (vertex := _PAJEK_VERTEX.match(line)):
                        raise InputError(f"{brief(line)} is not a vertex of Pajek, such as '1 \"name\"'")
                    if label := vertex["quoted"] or vertex["bare"]:
                        labels[int(vertex["number"])] = label
            elif kind in ("edges", "arcs", "edgeslist", "arcslist", "matrix"):
                sections.append(_pajek_edges(kind, lines))
            elif kind != "network":
                raise InputError(f"it must hold one Pajek network, but goes on with *{kind[:40]}")
    if vertices is None:
        raise InputError("it has no line such as '*Vertices 10', which begins a Pajek network")
    require_plausible_size(vertices, len(text))

    directed = any(section.is_directed() and section.size() for section in sections)
    graph = networkx.MultiDiGraph() if directed else networkx.MultiGraph()
    graph.add_nodes_from(range(1, vertices + 1))
    for section in sections:
        graph.add_edges_from((section.to_directed() if directed else section).edges(data=True))
    if strays := [node for node in (*graph, *labels) if not 1 <= node <= vertices]:
        raise InputError(f"{brief(strays[0])} is not one of its vertices 1 to {vertices}")
    return from_networkx(_relabelled(graph, labels))
