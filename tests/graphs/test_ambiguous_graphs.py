"""Graphs that could be misread: each is read rightly, or with a warning, or is refused for its real cause."""

import bz2
import gzip
import io
import lzma
import pickle
import zipfile

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import weylwalk as ww
from weylwalk.errors import WeylwalkWarning
from weylwalk.files.graphs import archives
from weylwalk.files.graphs.reading import read_graph
from weylwalk.model.graphs.edges import as_network
from weylwalk_worker import evolve

MARKET = "MatrixMarket matrix coordinate pattern symmetric / 3 3 3 / 2 1 / 3 1 / 3 2"
METIS_RING = "5 5 / 2 5 / 1 3 / 2 4 / 3 5 / 4 1"
RING = "1-2 1-5 2-3 3-4 4-5"


def saved(directory, content, name="g.txt"):
    """A file of these bytes, or of this text with ` / ` between its lines."""
    path = directory / name
    path.write_bytes(content if isinstance(content, bytes) else content.replace(" / ", "\n").encode())
    return path


def edges_of(network):
    """The edges in ascending order, as text such as `1-2 2-3`."""
    arcs = zip(network.names.repeat(network.degrees), network.names[network.heads], strict=True)
    return " ".join(f"{u}-{v}" for u, v in sorted(arcs) if u <= v)


def bytes_of(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("%" + MARKET, [0, 1 / 2, 1 / 2]),
        ("%%" + MARKET, [0, 1 / 2, 1 / 2]),
        # After one step, a third is on each of 2, 3 and 4. The first and last pass theirs on to 3.
        ("4 5 / 1 2 1 / 2 3 1 / 3 4 1 / 4 1 1 / 1 3 1", [1 / 27, 4 / 27, 2 / 3, 4 / 27]),
    ],
)
def test_a_line_of_sizes_is_no_edge(tmp_path, content, expected):
    result = evolve(ww.point(1), t=2, walk=ww.Graph(saved(tmp_path, content)))
    assert result.distribution().values == pytest.approx(expected)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("source,target / a,#b / #b,c / c,a", "#b-a #b-c a-c"),
        ("a %b / %b c / c a", "%b-a %b-c a-c"),
        ("source,target / #a,#b / #b,#c", "#a-#b #b-#c"),
        ("#a\t#b / #b\t#c", "#a-#b #b-#c"),
        ('source,target / "#a",b / b,c', "#a-b b-c"),
        ("#source,target / a,b / # b,d / b,c # last, / c,a", "a-b a-c b-c"),
        ("1,2 / #2,4 / 2,3 # a note, or two", "1-2 2-3"),
        ("source,target / Issue # 1,Issue # 2 / a,Issue # 3", "Issue # 1-Issue # 2 Issue # 3-a"),
        ('"Issue # 1" a / a "Issue # 2" # a note', "Issue # 1-a Issue # 2-a"),
        ("source,target / a,set {1} / a,set {2}", "a-set {1} a-set {2}"),
        ("v,w,weight / 5,6,1 / 6,6,2", "5-6 6-6"),
        ("% bip unweighted / 1 1 / 1 2 / 2 2", "1-3 1-4 2-4"),
        ("% bip unweighted / % 2 5 2 / 1 1 / 1 2", "1-6 1-7"),
        ('Authors / "% bip unweighted", / "1","1" / "1","2"', "1-2 1-3"),
        ("% sym positive / 1 2 1 / 2 3 1", "1-2 2-3"),
        ("0,1,1 / 1,0,1 / 1,1,0", "0-1 0-2 1-2"),
        ("A title / a;b;c / 0;1;0 / 1;0;1 / 0;1;0", "a-b b-c"),
        (",c,a,b / a,0,0,1 / b,1,1,0 / c,0,0,1", "a-b b-c"),
        ('"","V1","V2","V3" / "1",0,1,0 / "2",1,0,1 / "3",0,1,0', "1-2 2-3"),
        ("0,1 / 1,2 / 2,0", "0-1 0-2 1-2"),
        ("99999999,1 / 2,2,0.5", "1-99999999 2-2"),
    ],
)
def test_what_is_clear_is_read_in_silence(tmp_path, content, expected):
    assert edges_of(read_graph(saved(tmp_path, content))) == expected


def test_the_extension_of_metis_is_believed(tmp_path):
    assert edges_of(read_graph(saved(tmp_path, METIS_RING, "ring.graph"))) == RING
    network = read_graph(saved(tmp_path, "3 1 / 3 /  / 1", "isolated.graph"))
    assert network.degrees.tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    ("content", "expected", "message"),
    [
        (pd.DataFrame([(1, 2), (2, 3), (3, 1)]).to_csv(index=False), "0-1 1-2 1-3 2-3", "header that pandas"),
        ("3 2 / 1 2 / 1 3", "1-2 1-3 2-3", "line 1 .* may count the vertices"),
        ("3 3 2 / 2 1 / 3 1", "1-2 1-3 3-3", "line 1 .* may count the vertices"),
        ("4 9 / 1 2 1 / 1 3 1 / 3 4 1", "1-2 1-3 3-4 4-9", "of which 3 follow"),
        ("source,target / a,b / #c,a", "a-b", "line 3 .* taken for a comment"),
        ("source,target / a,Issue # 1 / b,Issue # 2", "Issue # 1-a Issue # 2-b", "is read as 'Issue # 1'"),
        ("source,target / a,b # leaf", "a-b", "'b # leaf' is read as 'b'"),
        ("a,b / start,end / b,c", "b-c", "line 1 .* is skipped"),
        ("Title / 1,5,1 / 2,5,1", "1-5 2-5", "may count the rows"),
        (METIS_RING, RING, "format of METIS"),
        ("0,0,1 / 0,1,1 / 1,1,1", "0-0 0-1 1-1", "if it is an adjacency matrix"),
        ("5 6 1 1000 / 5 7 1 1001", "5-6 5-7", "ignoring the fourth column"),
        ("% asym unweighted / 1 2 / 2 3", "1-2 2-3", "says that they are directed"),
        ("p edge 3 7 / e 1 2 / e 2 3", "1-2 2-3", "declares 7 edges and lists 2"),
        ('*Vertices 3 / 1 "a" / 2 "a" / 3 "b" / *Edges / 1 2 / 2 3', "1-2 2-3", "known by their numbers"),
        ("(1, 2) / (1, 3)", "(1-2) (1-3)", "no brackets or arrows"),
    ],
)
def test_what_can_be_either_gets_a_warning(tmp_path, content, expected, message):
    with pytest.warns(WeylwalkWarning, match=message):
        assert edges_of(read_graph(saved(tmp_path, content))) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"1,2\n2,\x003\n", "line 2 has a NUL byte"),
        (b"1,2\n2,3\n" + bytes(500), "line 3 has a NUL byte"),
        ("1,2\n".encode("utf-16")[:-1], "begins as UTF-16"),
        (pickle.dumps([(1, 2)]), "a pickle, which is never loaded"),
        (bytes_of(lambda file: np.save(file, np.array([[1, None]]))), "pickled objects"),
        (bytes_of(lambda file: np.savez(file, np.array([[1, None]]))), "pickled objects"),
        (bytes_of(lambda file: np.savez(file, x=[1], y=[2])), "one named 'edges'"),
        (bytes_of(lambda file: np.save(file, np.arange(10).reshape(2, 5))), "give the transpose"),
        (gzip.compress(b"1,2\n" * 99, mtime=0)[:-9], "not a readable gzip file"),
        ("%%" + MARKET[:-6], "not a readable Matrix Market file"),
        ("%%MatrixMarket matrix coordinate real symmetric / 2 2 1 / 2 1 0,5", "line 3: '2 1 0,5'"),
        ("%%MatrixMarket matrix coordinate pattern general / 2 2 1 / 2 1", r"\(2, 1\) and not \(1, 2\)"),
        ("%%MatrixMarket matrix coordinate pattern general / 999999999 999999999 1 / 1 1", "be isolated"),
        ("0 1 0 0 / 0 0 1 0 / 0 0 0 1 / 1 0 0 0", r"\(0, 1\) and not \(1, 0\)"),
        (",6,1 / 5,7,1 / 6,7,1", "line 1: a vertex is missing"),
        (",1,1,0 / 1,0,1,0 / 1,1,0,1 / 0,0,1,0", "line 1: .* is not an edge"),
        ("0,1,0,0,0 / 1,0,n/a,0,0" + " / 0,0,0,0,0" * 3, "line 2: 'n/a' is not a number"),
        ("p edge 999999999 1 / e 1 2", "be isolated"),
        ("p edge 2 1 / e 1 3", "line 2: '3' is not one of the vertices 1 to 2"),
        ("p sp 2 1 / a 1 2 1", "from 1 to 2 and none back"),
        ("*Vertices 2 / *Edges / 1 3", "3 is not one of its vertices"),
        (">>sparse6<<:~~~~~~~~", "be isolated"),
        (">>graph6<<Bw / Bw", "holds 2 graphs"),
        ("<graphml><graph></graph><graph></graph></graphml>", "holds 2 graphs"),
        ('<!DOCTYPE g [<!ENTITY a "b">]><graphml></graphml>', "XML entities"),
        ("graph G { / a -- b / }", "DOT is not read"),
        ("<!DOCTYPE html><html>", "web page"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_a_refusal_names_the_cause(tmp_path, content, message):
    with pytest.raises(ww.InputError, match=f"g.txt: .*{message}"):
        read_graph(saved(tmp_path, content))


def zipped(data):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("g.csv", data)
    return file.getvalue()


def test_a_compressed_file_may_not_expand_past_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(archives, "MAX_BYTES", 10_000)
    matrix = 1 - np.eye(100)
    for content in (
        *(compress(b"1,2\n" * 3000) for compress in (gzip.compress, bz2.compress, lzma.compress, zipped)),
        bytes_of(lambda file: np.savez_compressed(file, matrix)),
        bytes_of(lambda file: scipy.sparse.save_npz(file, scipy.sparse.csr_array(matrix))),
        bytes_of(lambda file: scipy.io.savemat(file, {"A": matrix}, do_compression=True)),
    ):
        with pytest.raises(ww.InputError, match="unpacks to more than 10"):
            read_graph(saved(tmp_path, content))


def test_a_sparse_matrix_with_a_wild_index_is_refused(tmp_path):
    arrays = {"format": "csr", "shape": [2, 2], "data": [1], "indices": [10**8], "indptr": [0, 1, 1]}
    np.savez(tmp_path / "g.npz", **arrays)
    with pytest.raises(ww.InputError, match="not a readable NPZ file"):
        read_graph(tmp_path / "g.npz")


def test_a_repeated_edge_in_gml_counts_once(tmp_path):
    text = "graph [ / node [ id 1 ] node [ id 2 ] / " + "edge [ source 1 target 2 ] " * 2 + "]"
    with pytest.warns(WeylwalkWarning, match="1 of those given repeat"):
        assert edges_of(read_graph(saved(tmp_path, text))) == "1-2"


FRAME = pd.DataFrame({"weight": [1, 1, 1], "source": [5, 6, 7], "target": [6, 7, 5]})


def test_the_columns_of_a_frame_are_taken_by_name():
    for walk in (ww.Graph(FRAME), {"kind": "graph", "edges": FRAME}):
        assert evolve(ww.uniform(), t=1, walk=walk).distribution()["vertex"].values.tolist() == [5, 6, 7]
    loop = pd.DataFrame({"source": [5, 5], "target": [6, 5], "value": [1, 0.5]})
    assert as_network(loop).loops.tolist() == [0.5, 0]


def test_the_columns_of_a_frame_are_taken_by_name_in_a_sweep(shared):
    graphs = [FRAME, nx.to_pandas_adjacency(nx.Graph({"a": ["b"], "c": []})), 1 - np.eye(4)]
    batch = shared.client.map(ww.uniform(), {"walk.edges": graphs}, t=1, walk={"kind": "graph"}).result(60)
    vertices = [result.distribution()["vertex"].values.tolist() for result in batch]
    assert vertices == [[5, 6, 7], ["a", "b", "c"], [0, 1, 2, 3]]


def test_a_small_square_in_memory():
    assert edges_of(as_network(1 - np.eye(3))) == "0-1 0-2 1-2"
    assert edges_of(as_network(pd.DataFrame([(5, 6, 1), (6, 7, 1), (7, 5, 1)]))) == "5-6 5-7 6-7"
    with pytest.raises(ww.InputError, match="4 × 4 table is not symmetric"):
        as_network(np.arange(1, 17).reshape(4, 4))
    with pytest.warns(WeylwalkWarning, match="read as three weighted edges"):
        assert edges_of(as_network([[1, 2, 1], [2, 3, 1], [1, 1, 0.5]])) == "1-1 1-2 2-3"
