"""Graphs, and states on them, as Zarr groups. docs/storage.md lists their arrays."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from weylwalk.model.graphs.network import Network
from weylwalk.model.graphs.state import Vertices
from weylwalk.model.lattice import Cells
from weylwalk.store.base import Store
from weylwalk.store.group import Array, Group, write_group
from weylwalk.support.tables import Keys

_CHUNK_BYTES = 2**20


def _network_arrays(network: Network) -> dict[str, Array]:
    arrays = {"first": Array.of(network.first, "bound")}
    if network.arcs:
        arrays["head"] = Array.of(network.heads, "arc")
    if network.loops is not None:
        arrays["loop"] = Array.of(network.loops, "vertex")
    if network.labels is not None and network.labels.dtype.kind == "U":
        encoded = np.strings.encode(network.labels, "utf-8")
        arrays["text"] = Array.of(encoded.view(np.uint8).reshape(network.vertices, -1), "vertex", "byte")
    elif network.labels is not None:
        arrays["label"] = Array.of(network.labels, "vertex")
    return arrays


def write_network(store: Store, prefix: str, network: Network) -> Keys:
    return write_group(store, prefix, _network_arrays(network), {"format": "weylwalk-graph"})


def _optional(group: Group, name: str) -> np.ndarray | None:
    return group.read(name) if name in group else None


def read_network(group: Group) -> Network:
    labels, heads = _optional(group, "label"), _optional(group, "head")
    if (text := _optional(group, "text")) is not None:
        labels = np.strings.decode(text.view(f"S{text.shape[1]}")[:, 0], "utf-8")
    heads = np.zeros(0, np.int32) if heads is None else heads
    return Network(group.read("first"), heads, labels, _optional(group, "loop"))


def write_vertices(store: Store, prefix: str, vertices: Vertices) -> Keys:
    arrays = _network_arrays(vertices.network)
    arrays |= {
        "distance": Array.of(vertices.distance, "vertex"),
        "marked": Array.of(vertices.marks, "vertex"),
    }
    if vertices.elements is not None:
        arrays["element"] = Array.of(vertices.elements, "vertex", "entry")
    return write_group(store, prefix, arrays, {"format": "weylwalk-graph"}) | {"t": 0}


def read_vertices(group: Group) -> Vertices:
    return Vertices(
        read_network(group), group.read("distance"), group.read("marked"), _optional(group, "element")
    )


@dataclass(frozen=True)
class Moment:
    """A state to be stored: `read` gives some rows of its amplitudes, which have this `shape`.

    `probability` is that of each vertex at t, and `visits` its sum over the times 0 to t.
    """

    t: int
    shape: tuple[int, int]
    dtype: np.dtype
    read: Callable[[slice], np.ndarray]
    probability: np.ndarray
    visits: np.ndarray


def write_moment(store: Store, prefix: str, moment: Moment, pulse: Callable[[], None]) -> Keys:
    def read(cells: Cells) -> np.ndarray:
        pulse()
        return moment.read(cells[0])

    rows, components = moment.shape
    chunks = (min(rows, _CHUNK_BYTES // (components * moment.dtype.itemsize)), components)
    arrays = {
        "psi": Array(("position", "component"), moment.shape, chunks, moment.dtype, read),
        "probability": Array.of(moment.probability, "vertex"),
        "visits": Array.of(moment.visits, "vertex"),
    }
    entry = write_group(store, prefix, arrays, {"format": "weylwalk-graph-snapshot", "t": moment.t})
    return entry | {"t": moment.t, "norm": float(moment.probability.sum()), "windowed": False}
