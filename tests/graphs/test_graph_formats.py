"""Random graphs, written by NetworkX, SciPy, NumPy and pandas in each format, read back as the same graph."""

import bz2
import gzip
import json
import lzma
import subprocess
import sys
import zipfile

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

from weylwalk.files.graphs.reading import read_graph
from weylwalk.model.graphs.edges import as_network

WORDS = ["Zoë", "New York", "Issue # 1", "Issue # 2", "a,b", "O'Neil", "x;y", "50%", "C#", "set {1}", "東京"]


def random_graph(seed, features):
    """A connected graph on the vertices from 0, with those oddities that a format can hold."""
    rng = np.random.default_rng(seed)
    count = int(rng.integers(5, 12))
    graph = nx.gnp_random_graph(count, rng.uniform(0.1, 0.6), seed=seed)
    nx.add_path(graph, rng.permutation(count).tolist())
    if "weights" in features:
        nx.set_edge_attributes(graph, 1.0, "weight")
        for vertex in rng.choice(count, 2, replace=False).tolist():
            graph.add_edge(vertex, vertex, weight=float(rng.integers(1, 20) / 4))
    if "isolated" in features:
        graph.add_node(count)
    if "words" in features and seed % 2:
        graph = nx.relabel_nodes(graph, dict(enumerate(rng.permutation([*WORDS, "last"]).tolist())))
    return graph


def assert_same(network, graph, first=0):
    """Compare with NetworkX's own account of the graph. The file numbers the vertices from `first`."""

    def text(node):
        return str(node + first if first else node)

    names = network.names.astype(str)
    assert sorted(names) == sorted(map(text, graph))
    arcs = zip(names.repeat(network.degrees), names[network.heads], strict=True)
    assert sorted(arcs) == sorted((text(u), text(v)) for u, v in graph.to_directed().edges)
    loops = {} if network.loops is None else dict(zip(names, network.loops, strict=True))
    expected = {text(u): weight for u, _, weight in nx.selfloop_edges(graph, "weight", default=1)}
    assert {name: weight for name, weight in loops.items() if weight} == expected


def edge_frame(graph):
    return nx.to_pandas_edgelist(graph)[["weight", "target", "source"]]


def edge_array(graph):
    return np.array(list(graph.edges(data="weight")))


def columns(graph):
    return {name: column.to_numpy() for name, column in edge_frame(graph).items()}


def sparse(graph):
    return nx.to_scipy_sparse_array(graph)


def dense(graph):
    return nx.to_numpy_array(graph)


ALL = "weights isolated words"
MATRIX = "weights isolated"
WRITERS = {
    "g.graphml": (nx.write_graphml, ALL),
    "g.graphml.gz": (nx.write_graphml, ALL),
    "directed.graphml": (lambda g, path: nx.write_graphml(g.to_directed(), path), ALL),
    "g.gml": (nx.write_gml, ALL),
    "g.gexf": (nx.write_gexf, ALL),
    "g.net": (nx.write_pajek, ALL),
    "directed.net": (lambda g, path: nx.write_pajek(g.to_directed(), path), ALL),
    "g.json": (lambda g, path: path.write_text(json.dumps(nx.node_link_data(g, edges="edges"))), ALL),
    "d3.json": (lambda g, path: path.write_text(json.dumps(nx.node_link_data(g, edges="links"))), ALL),
    "g.g6": (nx.write_graph6, "isolated"),
    "bare.g6": (lambda g, path: nx.write_graph6(g, path, header=False), "isolated"),
    "g.s6": (nx.write_sparse6, "isolated"),
    "g.adjlist": (nx.write_adjlist, "isolated"),
    "multiline.txt": (nx.write_multiline_adjlist, MATRIX),
    "g.edgelist": (nx.write_edgelist, "weights"),
    "pairs.txt.bz2": (lambda g, path: nx.write_edgelist(g, path, data=False), ""),
    "weighted.tsv": (lambda g, path: nx.write_weighted_edgelist(g, path, delimiter="\t"), "weights"),
    "sparse.mtx": (lambda g, path: scipy.io.mmwrite(path, sparse(g)), MATRIX),
    "dense.mtx": (lambda g, path: scipy.io.mmwrite(path, dense(g)), MATRIX),
    "pattern.mtx": (lambda g, path: scipy.io.mmwrite(path, sparse(g), field="pattern"), "isolated"),
    "csr.npz": (lambda g, path: scipy.sparse.save_npz(path, sparse(g)), MATRIX),
    "coo.npz": (lambda g, path: scipy.sparse.save_npz(path, sparse(g).tocoo()), MATRIX),
    "sparse.mat": (lambda g, path: scipy.io.savemat(path, {"W": sparse(g)}, do_compression=True), MATRIX),
    "dense.mat": (lambda g, path: scipy.io.savemat(path, {"A": dense(g), "n": len(g)}), MATRIX),
    "version4.mat": (lambda g, path: scipy.io.savemat(path, {"A": dense(g)}, format="4"), MATRIX),
    "suite.mat": (lambda g, path: scipy.io.savemat(path, {"Problem": {"A": sparse(g), "id": 1}}), MATRIX),
    "edges.mat": (lambda g, path: scipy.io.savemat(path, {"edges": edge_array(g)}), "weights"),
    "dense.npy": (lambda g, path: np.save(path, dense(g)), MATRIX),
    "bool.npy": (lambda g, path: np.save(path, dense(g) > 0), "isolated"),
    "edges.npy": (lambda g, path: np.save(path, np.array(g.edges, np.uint16)), ""),
    "dense.npz": (lambda g, path: np.savez_compressed(path, dense(g)), MATRIX),
    "columns.npz": (lambda g, path: np.savez(path, **columns(g)), "weights"),
    "dense.txt": (lambda g, path: np.savetxt(path, dense(g)), MATRIX),
    "savetxt.txt": (lambda g, path: np.savetxt(path, edge_frame(g), header="weight to from"), "weights"),
    "frame.csv": (lambda g, path: edge_frame(g).to_csv(path), "weights words"),
    "frame.csv.xz": (lambda g, path: edge_frame(g).to_csv(path, sep=";", decimal=","), "weights words"),
    "frame.zip": (lambda g, path: edge_frame(g).to_csv(path, sep="\t", index=False), "weights words"),
    "pairs.csv": (lambda g, path: nx.to_pandas_edgelist(g).to_csv(path, index=False), "words"),
    "labelled.csv": (lambda g, path: nx.to_pandas_adjacency(g).to_csv(path), ALL),
    "headed.csv": (lambda g, path: nx.to_pandas_adjacency(g).to_csv(path, index=False), ALL),
}
IN_MEMORY = {
    "edges with data": (lambda g: g.edges(data=True), "weights words"),
    "frame of edges": (edge_frame, "weights words"),
    "records": (lambda g: edge_frame(g).to_records(index=False), "weights words"),
    "frame of adjacency": (nx.to_pandas_adjacency, ALL),
    "array": (dense, MATRIX),
    "lists": (lambda g: dense(g).tolist(), MATRIX),
    "sparse": (sparse, MATRIX),
}


@pytest.mark.parametrize("name", WRITERS)
def test_random_graphs_come_back_from_files(tmp_path, name):
    write, features = WRITERS[name]
    for seed in range(8):
        graph = random_graph(seed, features)
        write(graph, tmp_path / name)
        assert_same(read_graph(tmp_path / name), graph, first=1 if name.endswith(".mtx") else 0)


@pytest.mark.parametrize("name", IN_MEMORY)
def test_random_graphs_come_back_from_memory(name):
    convert, features = IN_MEMORY[name]
    for seed in range(8):
        graph = random_graph(seed, features)
        assert_same(as_network(convert(graph)), graph)


def petersen_texts():
    """Petersen's graph on the vertices 1 to 10, in the formats that no library here writes."""
    graph = nx.convert_node_labels_to_integers(nx.petersen_graph(), 1)

    def lines(form, edges=graph.edges):
        return "".join(form.format(*edge) + "\n" for edge in edges)

    neighbours = lines("{} {} {}", graph.adj.values())
    return graph, {
        "g.col": "c Petersen\np edge 10 15\n" + lines("e {} {}"),
        "g.gr": "p sp 10 30\n" + lines("a {} {} 1", graph.to_directed().edges),
        "pace.gr": "p tw 10 15\n" + lines("{} {}"),
        "g.graph": "% Petersen\n10 15\n" + neighbours,
        "g.metis": "10 15 011\n" + lines("7 {} 1 {} 1 {} 1", graph.adj.values()),
        "edges.graph": lines("{} {}"),
        "unlisted.net": "% Petersen\n*Vertices 10\n*Arcs\n*Edges\n" + lines("{} {} 1 c Blue"),
        "lists.net": "*Vertices 10\n*Edgeslist\n" + lines("{} {} {} {}", ([v, *graph[v]] for v in graph)),
        "ids.gml": 'Creator "me"\ngraph\n[\n'
        + lines("node [ id {} ]", zip(graph))
        + lines("edge [ source {} target {} ]")
        + "]",
        "bannerless.mtx": "10 10 15\n" + lines("{1} {0}"),
        "gset.txt": "10 15\n" + lines("{} {} 1"),
    }


@pytest.mark.parametrize("name", petersen_texts()[1])
def test_petersens_graph(tmp_path, name):
    graph, texts = petersen_texts()
    (tmp_path / name).write_text(texts[name])
    assert_same(read_graph(tmp_path / name), graph)


@pytest.mark.parametrize("name", ["g.graphml", "g.gml", "g.gexf", "g.net", "g.json", "bare.g6", "g.adjlist"])
def test_a_format_is_known_without_its_extension_and_in_utf16(tmp_path, name):
    write, features = WRITERS[name]
    graph = random_graph(1, features)
    write(graph, tmp_path / name)
    text = (tmp_path / name).read_text(encoding="utf-8")
    (tmp_path / "g.txt").write_text(text, encoding="utf-16", newline="\r\n")
    assert_same(read_graph(tmp_path / "g.txt"), graph)


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress])
def test_the_extension_counts_inside_a_compressed_file(tmp_path, compress):
    graph, texts = petersen_texts()
    (tmp_path / "g.mtx.gz").write_bytes(compress(texts["bannerless.mtx"].encode()))
    assert_same(read_graph(tmp_path / "g.mtx.gz"), graph)
    with zipfile.ZipFile(tmp_path / "g.zip", "w") as archive:
        archive.writestr("petersen/g.mtx", texts["bannerless.mtx"])
    assert_same(read_graph(tmp_path / "g.zip"), graph)


def test_the_tuples_of_a_grid_come_back_as_labels(tmp_path):
    graph = nx.grid_2d_graph(2, 3)
    for write in (nx.write_edgelist, nx.write_graphml, nx.write_pajek):
        write(graph, tmp_path / "grid")
        assert_same(read_graph(tmp_path / "grid"), graph)


def test_large_labels_in_a_frame_are_not_rounded():
    frame = pd.DataFrame({"weight": [1.0], "source": [2**55 + 1], "target": [2**55]})
    assert as_network(frame).labels.tolist() == [2**55, 2**55 + 1]


def test_a_list_of_edges_is_read_without_networkx(tmp_path):
    (tmp_path / "g.csv").write_text("1,2\n2,3\n")
    program = (
        "import pathlib, sys; from weylwalk.files.graphs.reading import read_graph;"
        "print(read_graph(pathlib.Path(sys.argv[1])).arcs, 'networkx' in sys.modules)"
    )
    output = subprocess.check_output([sys.executable, "-c", program, tmp_path / "g.csv"], text=True)
    assert output.split() == ["4", "False"]
