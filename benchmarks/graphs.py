"""Search on graphs, against Hiperwalk. Run as a program, it prints tests/data/hiperwalk_graphs.json."""

import json
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import version
from typing import Any

import hiperwalk
import networkx
import numpy as np
import scipy.sparse

import weylwalk as ww
from common import Row, at_least, at_most, best, once
from steps import fresh
from weylwalk_worker import evolve


def random_edges(vertices: int = 100_000, count: int = 500_000) -> np.ndarray:
    """A ring, so that no vertex is isolated, and distinct random chords."""
    ring = np.arange(vertices)
    chords = np.random.default_rng(0).integers(0, vertices, (count * 11 // 10, 2))
    edges = np.sort(
        np.vstack([np.column_stack([ring, np.roll(ring, 1)]), chords[np.ptp(chords, axis=1) > 0]])
    )
    return edges[np.sort(np.unique(edges @ [vertices, 1], return_index=True)[1])[:count]]


def _adjacency(edges: np.ndarray) -> Any:
    half = scipy.sparse.coo_array((np.ones(len(edges), np.int8), edges.T), (edges.max() + 1,) * 2).tocsr()
    return half + half.T


def _search(walk: Callable[[], ww.Graph], t: int) -> Any:
    return evolve(ww.uniform(), walk=walk(), t=t, observe_every=1, device="cpu")


def _compare(name: str, walk: Callable[[], ww.Graph], graph: Callable[[], Any], t: int) -> Iterator[Row]:
    started = time.perf_counter()
    peer = hiperwalk.Coined(graph(), shift="flipflop", coin="grover", marked={"-I": [0]})
    built, start = time.perf_counter() - started, peer.uniform_state()
    final: list[np.ndarray] = []
    stepping = once(lambda: final.extend(peer.simulate(range=(t, t + 1), state=start)))
    difference = np.abs(_search(walk, t).snapshot().amplitudes[:, 0] - final[-1]).max()
    if not difference < 1e-13:
        raise SystemExit(f"Hiperwalk's amplitudes differ by {difference}")
    whole, idle = best(partial(_search, walk, t), partial(_search, walk, 0))
    text = f"{1e3 * (whole - idle) / t:.1f} against {1e3 * stepping / t:.0f} ms a step"
    text += f"; amplitudes agree to {difference:.0e}"
    yield at_least(f"Search on {name}: stepping, against Hiperwalk", text, stepping / (whole - idle), 5)
    text = f"{whole:.2f} against {built + stepping:.0f} s"
    yield at_least(f"The same, whole job to t = {t}", text, (built + stepping) / whole, 10)


def _memory(walk: str, arcs: int) -> Row:
    (grown,) = fresh(f"""
import numpy as np
from graphs import random_edges
edges = random_edges()
evolve(ww.uniform(), walk=ww.Graph(edges[:9], marked=1), t=1, device="cpu")
release()
before = peak()
evolve(ww.uniform(), walk=ww.Graph({walk}, marked=0), t=9, device="cpu")
print(peak() - before)""")
    return at_most(
        "Its peak memory for each arc, with a snapshot", f"{grown / 1e6:.0f} MB", grown / arcs, 64, " B"
    )


def graphs() -> Iterator[Row]:
    cube = partial(ww.Graph, family="hypercube", size=18, marked=0)
    yield from _compare("the 18-dimensional hypercube", cube, partial(hiperwalk.Hypercube, 18), 600)
    yield _memory('family="hypercube", size=18', 18 * 2**18)
    edges = random_edges()
    yield from _compare(
        "a random graph of 10⁶ arcs",
        partial(ww.Graph, edges, marked=0),
        lambda: hiperwalk.Graph(_adjacency(edges)),
        600,
    )
    yield _memory("edges", 2 * len(edges))


def _stored_case(graph: Any, t: int, at: int | None = None, **walk: Any) -> dict[str, Any]:
    marked = {walk.get("marked_coin", "-identity")[:2].upper(): walk["marked"]} if "marked" in walk else {}
    peer = hiperwalk.Coined(graph, shift="flipflop", coin=walk.get("coin", "grover"), marked=marked)
    states = peer.simulate(range=t + 1, state=peer.uniform_state(None if at is None else [at]))
    p = peer.probability_distribution(states)
    initial = {"kind": "uniform"} if at is None else {"kind": "point", "at": at}
    return {
        "job": {"t": t, "walk": {"kind": "graph", **walk}, "initial": initial},
        "probability": p[-1].tolist(),
        "time_average": p.mean(axis=0).tolist(),
        "success_probability": p[:, walk.get("marked", [])].sum(axis=1).tolist(),
    }


def _stored_cases() -> Iterator[dict[str, Any]]:
    yield _stored_case(hiperwalk.Hypercube(6), 20, family="hypercube", size=6, marked=[5])
    yield _stored_case(hiperwalk.Hypercube(4), 9, 3, family="hypercube", size=4, coin="hadamard")
    yield _stored_case(
        hiperwalk.Complete(9), 12, family="complete", size=9, marked=[1, 7], marked_coin="-grover"
    )
    yield _stored_case(hiperwalk.Cycle(11), 14, 2, family="cycle", size=11, coin="hadamard")
    yield _stored_case(hiperwalk.Grid((5, 5)), 15, family="grid", size=[5, 5], marked=[12])
    tree = networkx.to_scipy_sparse_array(networkx.balanced_tree(3, 3))
    yield _stored_case(hiperwalk.Graph(tree), 11, 6, family="tree", size=3, branching=3, coin="fourier")
    edges = random_edges(30, 70)
    for coin in ("grover", "fourier"):
        yield _stored_case(
            hiperwalk.Graph(_adjacency(edges)), 13, 4, edges=edges.tolist(), coin=coin, marked=[9]
        )


if __name__ == "__main__":
    about = f"Computed with Hiperwalk {version('hiperwalk')} by benchmarks/graphs.py."
    print(json.dumps({"about": about, "cases": list(_stored_cases())}))
