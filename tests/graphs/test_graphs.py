"""Coined walks on graphs, against Hiperwalk's stored values and a dense matrix."""

import json

import networkx as nx
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import weylwalk as ww
from reference import DATA
from weylwalk.errors import WeylwalkWarning
from weylwalk.model.graphs.families import Family
from weylwalk_worker import evolve as evolve_here
from weylwalk_worker.backends.cpu.backend import CpuBackend

CASES = json.loads((DATA / "hiperwalk_graphs.json").read_text())["cases"]
TRIANGLE = [[0, 1], [1, 2], [2, 0]]


def arcs_of(edges, **keys):
    return evolve_here(ww.uniform(), t=0, walk=ww.Graph(edges, **keys)).snapshot().positions.tolist()


@pytest.mark.parametrize("case", CASES, ids=[case["job"]["walk"].get("family", "edges") for case in CASES])
def test_hiperwalk_agrees(evolve, case):
    result = evolve(case["job"])
    p, series = result.distribution(), result.observe()
    assert np.abs(p - case["probability"]).max() < 1e-13
    assert np.abs(p["time_average"] - case["time_average"]).max() < 1e-13
    assert (
        np.abs(series.get("success_probability", 0 * series["t"]) - case["success_probability"]).max() < 1e-13
    )
    assert np.abs(evolve(case["job"], precision="single").distribution() - case["probability"]).max() < 2e-6


def dense_walk(weights, coin, marked, marked_coin):
    """The arcs, and shift · coin as a matrix. `weights` has each arc."""
    arcs, blocks = sorted(weights, key=lambda arc: (arc[0], arc[0] == arc[1], arc[1])), []
    for u in sorted({u for u, _ in arcs}):
        even = np.sqrt([weights[arc] for arc in arcs if arc[0] == u])
        grover = 2 * np.outer(even, even) / (even @ even) - (eye := np.eye(len(even)))
        own = grover if coin == "grover" else scipy.linalg.dft(len(even), "sqrtn").conj()
        blocks.append(own if u != marked else -eye if marked_coin == "-identity" else -grover)
    return arcs, scipy.linalg.block_diag(*blocks)[[arcs.index((v, u)) for u, v in arcs]]


@settings(max_examples=15)
@given(
    st.sets(st.tuples(*[st.sampled_from([-5, 0, 1, 2, 7, 10**12])] * 2).map(sorted).map(tuple), min_size=4),
    st.sampled_from(["grover", "fourier"]),
    st.sampled_from(["-identity", "-grover"]),
    st.booleans(),
)
def test_random_graphs_with_weighted_loops(evolve, edges, coin, marked_coin, uniform):
    rows = [[u, v, (0.3 + u % 3) if u == v and coin == "grover" else 1] for u, v in sorted(edges)]
    weights = {arc: w for u, v, w in rows for arc in ((u, v), (v, u))}
    source, marked = rows[0][0], rows[-1][1]
    arcs, step = dense_walk(weights, coin, marked, marked_coin)
    psi = np.sqrt([weights[arc] * (uniform or arc[0] == source) for arc in arcs]) + 0j
    if not uniform and marked_coin == "-grover":
        psi *= np.exp(1j * np.arange(len(psi)))
    spinor = psi[psi != 0] if psi.imag.any() else None
    start = ww.uniform() if uniform else {"kind": "point", "at": source, "spinor": spinor}
    result = evolve(start, t=7, snapshots=[0, 4], walk=ww.Graph(rows, coin, marked, marked_coin=marked_coin))
    for t in result.times:
        state = result.snapshot(t)
        assert state.positions.tolist() == list(map(list, arcs))
        expected = np.linalg.matrix_power(step, t) @ psi / np.linalg.norm(psi)
        assert np.abs(state.amplitudes[:, 0] - expected).max() < 1e-14
    series, again = result.observe().sel(t=result.times), result.observe(snapshots=True)
    assert set(series) == set(again) and all(
        np.abs(series[name] - again[name]).max() < 1e-12 for name in series
    )


@pytest.mark.parametrize(
    ("family", "graph"),
    [
        (("cycle", (7,), True, 2), nx.cycle_graph(7)),
        (("grid", (3, 4), True, 2), nx.grid_2d_graph(3, 4, periodic=True)),
        (("grid", (2, 5), False, 2), nx.grid_2d_graph(2, 5)),
        (("hypercube", (4,), True, 2), nx.hypercube_graph(4)),
        (("complete", (6,), True, 2), nx.complete_graph(6)),
        (("tree", (3,), True, 3), nx.balanced_tree(3, 3)),
        (("tree", (1,), True, 2), nx.balanced_tree(2, 1)),
    ],
)
def test_the_families_are_those_of_networkx(family, graph):
    network = (member := Family(*family)).network()
    arcs = zip(
        np.arange(network.vertices).repeat(network.degrees).tolist(), network.heads.tolist(), strict=True
    )
    assert sorted(arcs) == sorted(
        nx.convert_node_labels_to_integers(graph, ordering="sorted").to_directed().edges
    )
    assert (member.vertices, member.arcs) == (network.vertices, network.arcs)


def test_search_on_a_hypercube_finds_the_vertex_half_the_time():
    """It is 1/2 − O(1/n) after about π/2·√(2^(n−1)) steps.

    Loops of weight n/2^n double it.
    """
    plain, lazy = (
        evolve_here(
            ww.uniform(),
            t=220,
            walk=ww.Graph(family="hypercube", size=12, marked=1234, marked_coin="-grover", loops=loops),
        ).observe()["success_probability"]
        for loops in (0, 12 / 4096)
    )
    assert 0.43 < plain[:140].max() < 0.5 and plain[:140].idxmax() == pytest.approx(
        np.pi / 2 * 2**5.5, rel=0.07
    )
    assert lazy.max() > 0.97


def test_threads_change_no_bit(evolve_on):
    keys = {"t": 9, "walk": ww.Graph(family="hypercube", size=14, marked=77)}
    one, three = (evolve_on(CpuBackend(threads), ww.point(3), **keys) for threads in (1, 3))
    assert one.snapshot().amplitudes.tobytes() == three.snapshot().amplitudes.tobytes()
    assert one.observe().identical(three.observe()) and one.distribution().identical(three.distribution())
    assert one.distribution().sum() == pytest.approx(1, abs=1e-14)


def test_labels_survive():
    graph = nx.Graph([("Zoë", "=1+1"), ("=1+1", "b"), ("b", "Zoë"), ("b", 7)])
    graph.add_node("alone")
    result = evolve_here(ww.point("Zoë"), t=1, walk=ww.Graph(graph, marked=7))
    p = result.distribution()
    assert p.to_series().to_dict() == pytest.approx({"7": 0, "=1+1": 0.5, "Zoë": 0, "alone": 0, "b": 0.5})
    assert p["distance"].values.tolist() == [2, 1, 0, -1, 1]
    assert result.snapshot().at("b") == pytest.approx([0, 0, 0.5**0.5])


def test_coordinates_name_the_vertices_of_grids():
    walks = (
        ww.Graph(nx.grid_2d_graph(4, 5), marked=[(1, 2)]),
        ww.Graph(family="grid", size=[4, 5], periodic=False, marked=[(1, 2)]),
    )
    ours, theirs = (evolve_here(ww.point((3, 0)), t=9, walk=walk).distribution() for walk in walks)
    assert np.abs(ours.values - theirs.values).max() < 1e-14 and ours["vertex"][7] == "(1, 2)"


def test_every_way_to_give_a_graph():
    expected, graph = arcs_of(TRIANGLE), nx.Graph(TRIANGLE)
    both = [*TRIANGLE, *(edge[::-1] for edge in TRIANGLE)]
    matrices = nx.to_scipy_sparse_array(graph), scipy.sparse.coo_matrix(nx.to_numpy_array(graph))
    for edges in (
        graph,
        graph.to_directed(),
        graph.edges,
        both,
        np.array(both),
        np.array(both, float),
        *matrices,
    ):
        assert arcs_of(edges) == expected
    for edges in ([*TRIANGLE, [1, 0]], nx.MultiGraph([*TRIANGLE, [0, 1]])):
        with pytest.warns(WeylwalkWarning, match="1 of those given repeat"):
            assert arcs_of(edges) == expected
    with pytest.warns(WeylwalkWarning, match="only loops have weights"):
        assert arcs_of(2 * matrices[0]) == expected
    assert len(arcs_of(nx.Graph({0: [1], 2: []}), loops=0.5)) == 5


CUBE = {"kind": "graph", "family": "hypercube", "size": 3}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        *(
            ({key: value}, f"{key} does not apply to a walk on a group or a graph")
            for key, value in {
                "ranks": 2,
                "region": {"x": [0, 1]},
                "ensemble": {},
                "lattice": {},
                "potential": [],
            }.items()
        ),
        ({"method": "spectral"}, 'method = "spectral" does not apply'),
        ({"initial": ww.gaussian(1)}, 'kind = "gaussian" does not apply'),
        ({"initial": np.ones((2, 3))}, "a given state does not apply"),
        ({"initial": ww.point(8)}, "initial.at: the hypercube has no vertex 8: they run from 0 to 7"),
        ({"initial": ww.point(spinor=[1, 0])}, "needs 3 entries, one per arc that leaves 0"),
        ({"marked": [1]}, "did you mean 'walk.marked'"),
        ({"walk": CUBE | {"marked": ["x"]}}, "marked: the hypercube has no vertex 'x'"),
        ({"walk": CUBE | {"coin": "hadamard"}}, "powers of 2, and the vertex 0 has 3 arcs"),
        ({"walk": CUBE | {"coin": "fourier", "loops": 0.5}}, "only loops of weight 1"),
        ({"walk": CUBE | {"size": 40}}, "more than 2.1e.09 arcs"),
        ({"walk": CUBE | {"periodic": False}}, 'periodic goes with family = "grid"'),
        ({"walk": CUBE | {"edges": TRIANGLE}}, "either edges, or a family"),
        ({"walk": ww.Weyl()}, '"uniform" is for graphs'),
        ({"walk": CUBE | {"kind": ""}}, "the choices are cayley, graph"),
        ({"walk": {"kind": "grpah"}}, "did you mean 'graph'"),
        *(
            ({"walk": {"kind": "graph", "edges": edges, "marked": [2]}}, message)
            for edges, message in [
                (nx.DiGraph(TRIANGLE), "from 0 to 1 and none back"),
                (scipy.sparse.csr_array(np.tri(3)), r"has \(1, 0\) and not \(0, 1\)"),
                (np.ones((3, 3)), "may be an adjacency matrix"),
                (np.ones((5, 4)), "or a row of a square adjacency matrix"),
                (nx.Graph({0: [1], 2: []}), "the vertex 2 is isolated"),
                ([["a", "b"]], "no vertex 2; its 2 labels run from 'a' to 'b'"),
                ([[0, 1.5]], "a vertex is a whole number"),
                ([[2, 2, -1]], "has the weight -1"),
                ([[2, 2, 1], [2, 2, 3]], "two weights"),
                ([], "no edges"),
            ]
        ),
    ],
)
def test_what_does_not_apply_is_refused_by_name(keys, message):
    with pytest.raises(ww.InputError, match=message):
        evolve_here({"t": 2, "walk": CUBE, "initial": ww.uniform()} | keys)
