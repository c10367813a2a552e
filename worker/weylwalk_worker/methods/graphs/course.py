"""From a job to the tables that the gather kernel steps. See docs/theory.md, "Groups and graphs"."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from weylwalk.model import coins
from weylwalk.model.graphs.cayley import Cayley
from weylwalk.model.graphs.graph import Graph
from weylwalk.model.graphs.job import GraphJob, Placed, Source
from weylwalk.model.graphs.network import Network
from weylwalk.model.graphs.state import Vertices
from weylwalk.model.initial import unit_spinor
from weylwalk_worker.backends.gather import Wiring
from weylwalk_worker.methods.graphs.ball import Ball, measured_growth


@dataclass(frozen=True)
class Course:
    """`start` writes the initial amplitudes of some positions, as (position, component).

    By the time t, the first sizes[t] vertices can hold amplitude. The last size holds from then on.
    """

    wiring: Wiring
    sizes: np.ndarray
    start: Callable[[slice], np.ndarray]
    probability: np.ndarray
    """Of each vertex at t = 0."""


def is_real(spec: GraphJob) -> bool:
    """Then the imaginary parts stay 0, and are neither kept nor computed."""
    spinor = spec.initial.spinor if isinstance(spec.initial, Source) else None
    real = not spec.walk.matrices.imag.any() if isinstance(spec.walk, Cayley) else spec.walk.coin != "fourier"
    return real and not np.array(spinor or (), complex).imag.any()


def _terms(matrices: Sequence[np.ndarray], real: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`terms`, `places` and `values`, for small matrices (output, input, component). Zeros are left out."""
    counts = [np.count_nonzero(matrix, axis=(1, 2)) for matrix in matrices]
    places = np.concatenate([*(np.argwhere(matrix)[:, 1:] for matrix in matrices), [[0, 0]]])
    values = np.concatenate([*(matrix[matrix != 0] for matrix in matrices), [0j]])
    terms = np.concatenate([[0], *counts]).cumsum()
    return (
        terms.astype(np.int32),
        np.ascontiguousarray(places, np.int32),
        values.real.copy() if real else values,
    )


def _at(places: np.ndarray, values: np.ndarray, others: float = 0) -> Callable[[slice], np.ndarray]:
    """A start with these rows of `values` at some ascending `places`."""

    def rows(span: slice) -> np.ndarray:
        out = np.full((span.stop - span.start, values.shape[1]), others, complex)
        inside = slice(*np.searchsorted(places, (span.start, span.stop)))
        out[places[inside] - span.start] = values[inside]
        return out

    return rows


def _on_group(spec: GraphJob, walk: Cayley, pulse: Callable[[], None]) -> tuple[Vertices, Course]:
    assert isinstance(spec.initial, Source)
    question = walk.algebra, walk.moves, spec.origin, spec.t
    ball = Ball(*question)
    ball.reserve(int(1.2 * measured_growth(*question).size))
    ball.grow(pulse=pulse)
    count, cell = ball.count, walk.components
    heads, distance = ball.heads[:count].ravel(), ball.distance[:count]
    first = np.arange(0, len(heads) + 1, len(walk.hops), dtype=np.int32)
    # What lies outside the ball is one spare cell of zeros.
    source = np.where(heads < 0, count, heads).astype(np.uint32) * np.uint32(cell)
    terms = _terms([walk.matrices.transpose(1, 0, 2)], is_real(spec))
    coin, rows = np.zeros(count, np.int32), np.zeros(1, np.int32)
    wiring = Wiring(first, source, coin, distance, np.zeros((1, 3)), rows, *terms, cell, 0)
    start = _at(np.zeros(1, int), unit_spinor(spec.initial.spinor, cell)[None])
    vertices = Vertices(Network(first, heads), distance, np.zeros(count, bool), ball.elements[:count])
    return vertices, Course(wiring, ball.sizes, start, np.eye(1, count)[0])


def _coins(spec: GraphJob, walk: Graph, placed: Placed, last: np.ndarray, distance: np.ndarray) -> Wiring:
    """A coin for each kind of vertex, the marked first. `last` is the weight of each vertex's last arc."""
    network, (weights, which) = placed.network, np.unique(last, return_inverse=True)
    traits = (~placed.marks * (1 + (degrees := network.degrees).max().item()) + degrees) * len(
        weights
    ) + which
    _, samples, coin = np.unique(traits, return_index=True, return_inverse=True)
    degree, weight, marked = degrees[samples], last[samples], placed.marks[samples]
    grover = 2 / np.where(degree > 0, (degree - 1) + weight, 1)
    a = np.where(marked, -grover * (walk.marked_coin == "-grover"), grover)
    b = np.where(marked & (walk.marked_coin == "-grover"), 1.0, -1.0)
    full = ~marked & (degree > 0) & (walk.coin != "grover")
    rows = np.where(full, (degree * full).cumsum() - degree, -1).astype(np.int32)
    terms = _terms([coins.named(walk.coin, d)[:, :, None] for d in degree[full].tolist()], is_real(spec))
    mirrors, reverses = np.column_stack([a, b, np.sqrt(weight)]), network.reverses()
    return Wiring(
        network.first, reverses, coin.astype(np.int32), distance, mirrors, rows, *terms, 0, int(marked.sum())
    )


def _on_graph(spec: GraphJob, walk: Graph, inputs: Mapping[str, Network]) -> tuple[Vertices, Course]:
    """A loop of weight l stands for l loops, so an even start gives it √l times the amplitude of an arc."""
    placed = spec.placed(walk.member.network() if walk.member else inputs[spec.uploads["walk.edges"]])
    network, v = placed.network, placed.start
    last = (
        np.ones(network.vertices) if network.loops is None else np.where(network.loops > 0, network.loops, 1)
    )
    if v is None:
        weights, heavy = (network.degrees - 1) + last, np.flatnonzero(last != 1)
        even = 1 / np.sqrt(total := weights.sum())
        start = _at(network.first[heavy + 1] - 1, even * np.sqrt(last[heavy])[:, None], even)
        probability, sources = (
            weights / total,
            np.flatnonzero(placed.marks) if walk.marked else np.zeros(1, int),
        )
    else:
        assert isinstance(spec.initial, Source)
        arcs = np.arange(network.first[v], network.first[v + 1])
        spinor = spec.initial.spinor or (*[1] * (len(arcs) - 1), np.sqrt(last[v]))
        start = _at(arcs, unit_spinor(spinor, len(arcs))[:, None])
        probability, sources = np.eye(1, network.vertices, v)[0], np.array([v])
    distance = network.distances(sources)
    course = Course(
        _coins(spec, walk, placed, last, distance), np.array([network.vertices]), start, probability
    )
    return Vertices(network, distance, placed.marks), course


def lay_out(
    spec: GraphJob, inputs: Mapping[str, Network], pulse: Callable[[], None]
) -> tuple[Vertices, Course]:
    walk = spec.walk
    return _on_group(spec, walk, pulse) if isinstance(walk, Cayley) else _on_graph(spec, walk, inputs)
