"""Reading a graph from a file. Its format is known by how it begins, and failing that by its extension."""

import csv
import re
from contextlib import suppress
from pathlib import Path

from weylwalk.errors import InputError, warn
from weylwalk.files.graphs import archives, matrices, numbered
from weylwalk.files.graphs.edge_lists import read_edge_list
from weylwalk.files.graphs.rows import split_table
from weylwalk.files.graphs.text_matrices import find_matrix
from weylwalk.files.text import NotText, decode, read_bytes
from weylwalk.model.formulas.scope import blaming
from weylwalk.model.graphs.network import Network

FORMATS = (
    "the formats that are read are lists of edges, adjacency matrices and lists, GraphML, GML, GEXF, Pajek, "
    "graph6, node-link JSON, DIMACS, METIS, Matrix Market, .npy, .npz and .mat"
)
_HEAD_CHARACTERS = 2**16
_BINARY_READERS = {
    b"\x93NUMPY": matrices.read_npy,
    archives.ZIP_MAGIC: matrices.read_npz,
}
_REFUSED = {
    rb"\x80[\x02-\x05]": "it is a pickle, which is never loaded: save the graph with networkx.write_graphml",
    rb"(?s).{257}ustar[\0 ][0 ]": "it is a tar archive: unpack it, and name the file of the graph",
    rb"\x28\xb5\x2f\xfd": "it is compressed with Zstandard: unpack it, or use gzip",
    rb"\xd0\xcf\x11\xe0": "it is a spreadsheet or a document: save the edges as CSV",
    rb"(?s)PAR1.*PAR1\Z|ARROW1\0": "it is a Parquet or Arrow table: pass a DataFrame, or save it as CSV",
}
_COMMENTS = r"(?:[ \t]*+(?:[#%].*+)?\n)*+[ \t]*+"
_XML_PROLOGUE = r"(?:\s++|<\?.*?\?>|<!--.*?-->|<!DOCTYPE[^[>]*+(?:\[.*?\])?\s*>)*+"
_BEGINNINGS = {
    "Matrix Market": re.compile(r"\s*%+ ?MatrixMarket\s", re.IGNORECASE),
    "GraphML": re.compile(_XML_PROLOGUE + r"<graphml[\s>]", re.DOTALL),
    "GEXF": re.compile(_XML_PROLOGUE + r"<gexf[\s>]", re.DOTALL),
    "other XML": re.compile(r"\s*<(\?xml|!DOCTYPE|html)", re.IGNORECASE),
    "GML": re.compile(_COMMENTS + r"(?:(?i:creator|version|comment)\s.*+\s++)*+graph\s*\[\s*\w"),
    "Pajek": re.compile(_COMMENTS + r"\*(network\b|vertices\s+\d)", re.IGNORECASE),
    "graph6": re.compile(r"\s*>>(graph|sparse)6<<|(?!.*\|):?[?-~]++\s*\Z"),
    "JSON": re.compile(r'\s*\{\s*"\w+"\s*:'),
    "DIMACS": re.compile(r"(?:[ \t]*+(?:[c%#].*+)?\n)*+[ \t]*p[ \t]+[a-z]+[ \t]+\d+[ \t]+\d+[ \t]*\n"),
    "DOT": re.compile(r'(?:\s++|//.*+)*+(strict\s+)?(di)?graph\b\s*("[^"]*"|\w*)\s*\{(?![\'}])'),
    "adjacency list": re.compile(r"#.*\n# GMT .*\n"),
}
_EXTENSIONS = {
    ".g6": "graph6",
    ".graph6": "graph6",
    ".s6": "graph6",
    ".sparse6": "graph6",
    ".adjlist": "adjacency list",
    ".metis": "METIS",
}


def _format(text: str, suffix: str) -> str | None:
    """The name of a text's format, or None for a plain table."""
    head = text[:_HEAD_CHARACTERS]
    for name, beginning in _BEGINNINGS.items():
        if beginning.match(head):
            return name
    return _EXTENSIONS.get(suffix)


def _read_with_networkx(format_name: str, text: str) -> Network:
    from weylwalk.files.graphs import networkx_formats

    readers = {
        "GraphML": networkx_formats.read_graphml,
        "GEXF": networkx_formats.read_gexf,
        "GML": networkx_formats.read_gml,
        "Pajek": networkx_formats.read_pajek,
        "graph6": networkx_formats.read_graph6,
        "JSON": networkx_formats.read_node_link,
        "adjacency list": networkx_formats.read_adjacency_list,
    }
    return readers[format_name](text)


def _unnamed_metis(text: str, suffix: str) -> Network | None:
    """The graph of a text that has no banner, if it is in the format of METIS.

    Lists of edges are called `.graph` too, so the text must also have a line for each vertex. With any other
    extension, all of it must agree with that reading, which a list of over four edges hardly does by chance.
    """
    if not numbered.has_metis_shape(text):
        return None
    graph = None
    with suppress(InputError):
        graph = numbered.parse_metis(text)
    may_be_edges = not re.search(r"^(?!%)[ \t]*+(?:\S++[ \t]++){3}\S", text, re.MULTILINE)
    if suffix == ".graph" and (graph or not may_be_edges):
        return (graph or numbered.parse_metis(text)).network()
    if graph is None or (may_be_edges and graph.vertices <= 3):
        return None
    if may_be_edges:
        warn(
            "the edges are read in the format of METIS, with the neighbours of one vertex on each line: "
            "name the file .graph, or if each line is an edge, put the header source,target above them"
        )
    return graph.network()


def _read_table(text: str, suffix: str) -> Network:
    try:
        table = split_table(text)
    except csv.Error as error:
        raise InputError(f"it is not a table: {error}") from None
    if not table.rows:
        raise InputError("it has no edges")
    return find_matrix(table.rows) or read_edge_list(table, has_size_line=suffix == ".mtx")


def _read_text(text: str, suffix: str) -> Network:
    if not text or text.isspace():
        raise InputError("it has no edges")
    format_name = _format(text, suffix)
    match format_name:
        case None:
            return _unnamed_metis(text, suffix) or _read_table(text, suffix)
        case "Matrix Market":
            return matrices.read_matrix_market(text)
        case "DIMACS":
            return numbered.read_dimacs(text)
        case "METIS":
            return numbered.parse_metis(text).network()
        case "DOT":
            raise InputError("Graphviz's DOT is not read: convert it to GML, as its program gv2gml does")
        case "other XML":
            raise InputError(f"it is a web page, or XML that is neither GraphML nor GEXF; {FORMATS}")
        case _:
            return _read_with_networkx(format_name, text)


def read_graph(path: Path) -> Network:
    """Read a graph from a file in any of the `FORMATS`, which may be compressed."""
    packed = read_bytes(path, archives.MAX_BYTES)
    with blaming(str(path)):
        contents = archives.unpack(packed, path.name)
        data = contents.data
        suffix = contents.suffix
        for magic, read in _BINARY_READERS.items():
            if data.startswith(magic):
                return read(data)
        # The oldest MAT files have no mark, and a table in text may be called .mat too.
        if re.match(rb"MATLAB \d\.\d MAT-file", data) or (suffix == ".mat" and data[2:4] == b"\0\0"):
            return matrices.read_mat(data)
        for pattern, reason in _REFUSED.items():
            if re.match(pattern, data):
                raise InputError(reason)
        try:
            text, guessed = decode(data, "it")
        except NotText as error:
            raise InputError(f"{error}; {FORMATS}") from None
        # A large file need not be held twice while it is parsed.
        del packed, contents, data
        if guessed:
            warn(f"{path} is not Unicode, so it is read as Windows-1252: UTF-8 is safer for labels")
        return _read_text(text, suffix)
