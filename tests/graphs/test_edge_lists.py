"""Files of edges as people save them."""

import csv

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import weylwalk as ww
from weylwalk.errors import WeylwalkWarning
from weylwalk.files.graphs.reading import read_graph
from weylwalk.model.graphs.edges import as_network

EDGES = [[10, 2], [2, 3], [3, 10], [3, 3, 0.5]]


def read(directory, content):
    (path := directory / "edges.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_graph(path).digest


@pytest.mark.parametrize(
    "content",
    [
        "10,2\n2,3\n3,10\n3,3,0.5\n",
        "\ufeffSource,Target,Weight\r\n10,2,1\r\n2,3,\r\n\r\n3,10,1.0\r\n3,3,.5\r\n,,\r\n",
        "Our network\n\nvon;nach;weight\n10;2;1\n2;3;1\n3;10;1\n3;3;0,5\n",
        "# SNAP, style\n# FromNodeId\tToNodeId\n10\t2\n2\t3\n3\t10\n3\t3\t5e-1",
        "A title\n10,2\n2,3\n3,10\n3,3,0.5\n",
        "% comment\n 10  2\n2 3 # note\n3 10\n3 3 0.5",
        'sep=;\n"weight";"to";"from"\n"1";"2";"10"\n1;3;2\n1;10;3\n0.5;3;3\n',
        "u,v,w\n10.0,2.0,1\n2.0,3.0,1\nu,v,w\n3.0,10.0,1\n3.0,3.0,0.5\n".encode("utf-16"),
    ],
)
def test_the_same_graph(tmp_path, content):
    assert read(tmp_path, content) == as_network(EDGES).digest


def test_what_networkx_and_pandas_write(tmp_path):
    graph, path = nx.Graph([(*edge[:2], {"weight": [*edge, 1][2]}) for edge in EDGES]), tmp_path / "edges"
    for write in (
        lambda: nx.write_edgelist(graph, path),
        lambda: nx.write_weighted_edgelist(graph, path, delimiter=","),
        lambda: np.savetxt(path, [[*edge, 1][:3] for edge in EDGES]),
        lambda: nx.to_pandas_edgelist(graph).to_csv(path),
        lambda: pd.DataFrame(EDGES, columns=["a", "b", "weight"]).to_csv(path, index=False),
    ):
        write()
        assert read_graph(path).digest == as_network(EDGES).digest


@given(
    st.lists(
        st.from_regex(r'[a-dé][a-d ,;"=#é]{0,5}[a-d]', fullmatch=True), min_size=2, max_size=6, unique=True
    ),
    st.sampled_from(",;\t"),
)
def test_text_labels_come_back(tmp_path_factory, labels, delimiter):
    edges, path = [[labels[0], other] for other in labels[1:]], tmp_path_factory.getbasetemp() / "labels.csv"
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, delimiter=delimiter, quoting=csv.QUOTE_ALL).writerows([["source", "target"], *edges])
    assert read_graph(path).labels.tolist() == sorted(labels)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("friend,other\nann,bo\nbo,cy", "line 1: .* may be a header or an edge"),
        ("0,5,6\n1,6,7\n2,7,5", "may count the rows"),
        ("0,1,1,0\n1,0,1,1", "line 1: .* is not an edge"),
        ("1,2\n3\n", "line 2: .* is not an edge"),
        ("1,2\n2,NA\n", "line 2: a vertex is missing"),
        ("1;2\n2;1.234\n", "line 2: the vertex '1.234' is not a plain whole number"),
        ("1;2\n2;1.000\n", "line 2: the vertex '1.000' is not a plain"),
        ("1,2\n2,1.23E+11\n", "line 2: the vertex .* is not a plain"),
        ("1,2\n2,2,heavy\n", "line 2: the weight 'heavy' is not a number"),
        ("Source,Target,Type\n1,2,Directed\n", "line 2: the edge is directed"),
        ("source,target\n", "no edges"),
        ("", "no edges"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, content, message):
    with pytest.raises(ww.InputError, match=f"edges.csv: .*{message}"):
        read(tmp_path, content)


def test_likely_slips_are_pointed_out(tmp_path):
    with pytest.warns(WeylwalkWarning, match="line 4 of the edges has the vertex 'hub' among numbers"):
        read(tmp_path, "1,2\n2,3\n3,1\nhub,1\n")
    with pytest.warns(
        WeylwalkWarning, match="line 2 of the edges has 'BOB', which is another vertex than 'Bob'"
    ):
        read(tmp_path, "Bob,Ann\nAnn,BOB\n")
    assert read(tmp_path, "u,v\nZoë,a\nZoe\u0308,b") == as_network([["Zoë", "a"], ["Zoë", "b"]]).digest
