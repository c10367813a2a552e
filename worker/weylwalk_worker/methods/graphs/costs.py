"""What a walk on a group or a graph needs."""

from dataclasses import dataclass

import numpy as np

from weylwalk.errors import InputError
from weylwalk.model.graphs.cayley import Cayley
from weylwalk.model.graphs.graph import Graph, UploadedEdges
from weylwalk.model.graphs.job import GraphJob
from weylwalk.model.graphs.network import MAX_ARCS
from weylwalk_worker.methods.graphs.ball import measured_growth
from weylwalk_worker.methods.graphs.course import is_real

TERM_SECONDS = 2.5e-9
"""For one input of a reflection, or one term of a small matrix, on one core."""
INPUT_SECONDS = 1e-7
"""For laying one out."""


@dataclass(frozen=True)
class GraphCosts:
    """Seconds are on one core. `device` and `host` are bytes: on a CPU the job needs only the second."""

    note: str
    stepping: float
    laying_out: float
    device: float
    host: float
    disk: float


@dataclass(frozen=True)
class _Size:
    note: str
    vertices: float
    inputs: float
    amplitudes: float
    terms: float
    """Of an average step."""
    label_bytes: float


def _of_ball(spec: GraphJob, walk: Cayley) -> _Size:
    growth = measured_growth(walk.algebra, walk.moves, spec.origin, spec.t)
    size, terms = growth.size, growth.mean * int(np.count_nonzero(walk.matrices))
    if size * max(len(walk.hops), walk.components) > MAX_ARCS:
        limit = MAX_ARCS // max(len(walk.hops), walk.components)
        raise InputError(
            f"t = {spec.t} needs {growth.note}; the limit for this walk is {limit:.1e}: try a smaller t"
        )
    return _Size(
        growth.note, size, size * len(walk.hops), size * walk.components, terms, 8 * len(spec.origin) + 16
    )


def _of_graph(walk: Graph) -> _Size:
    if not (graph := walk.member or (walk.edges if isinstance(walk.edges, UploadedEdges) else None)):
        raise InputError("workers do not open files: submit the job through the client, which uploads them")
    arcs = graph.arcs + graph.vertices * (walk.loops > 0)
    terms = arcs * (1 if walk.coin == "grover" else max(1, arcs / graph.vertices))
    return _Size(f"{graph.vertices} vertices and {arcs} arcs", graph.vertices, arcs, arcs, terms, 16)


def graph_costs(spec: GraphJob) -> GraphCosts:
    size = _of_ball(spec, spec.walk) if isinstance(spec.walk, Cayley) else _of_graph(spec.walk)
    state = size.amplitudes * spec.dtype.itemsize
    device = state * (1 if is_real(spec) else 2) + 4 * size.inputs + 20 * size.vertices
    laying_out = 28 * size.inputs + (size.label_bytes + 80) * size.vertices
    host = max(device + 4 * size.inputs + (size.label_bytes + 40) * size.vertices, laying_out)
    stepping = spec.t * (TERM_SECONDS * size.terms + 1e-7)
    # Two checkpoints are kept, and a new one is written before the oldest goes.
    copies = len(spec.snapshot_times) + 3 * (stepping > spec.checkpoint_seconds)
    disk = copies * (state + 16 * size.vertices) + 4 * size.inputs + (size.label_bytes + 9) * size.vertices
    disk += 56 * len(spec.observation_times)
    return GraphCosts(size.note, stepping, INPUT_SECONDS * size.inputs, device, host, disk)
