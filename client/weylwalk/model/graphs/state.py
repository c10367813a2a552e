"""The vertices of a walk on a group or a graph, and its state at one time."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from weylwalk.model.formulas.scope import blaming
from weylwalk.model.graphs.cayley import Cayley
from weylwalk.model.graphs.graph import Graph, as_vertex
from weylwalk.model.graphs.network import Network
from weylwalk.model.thumbnail import PIXELS, png_of
from weylwalk.support.cards import card


@dataclass(frozen=True, eq=False)
class Vertices:
    """`distance` is from the point source, or else from the marked vertices; −1 where there is no path.

    On a group, the vertices are the `elements` that the walk can reach, nearest first. Arc h of g leads
    to g·h, or to −1 if that holds no amplitude before the job ends.
    """

    network: Network
    distance: np.ndarray
    marks: np.ndarray
    elements: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class GraphState:
    """Row n of `amplitudes` belongs to row n of `positions`. Both are read when they are first used.

    A position is an arc (u, v), by its labels, with one amplitude. On a group it is an element, as its matrix
    row by row or its permutation, with one amplitude for each component. Only the ball of radius t is there.
    """

    t: int
    _walk: Cayley | Graph = field(repr=False)
    _vertices: Callable[[], Vertices] = field(repr=False)
    _read: Callable[[], np.ndarray] = field(repr=False)
    _by_distance: Callable[[], np.ndarray] = field(repr=False)

    @cached_property
    def amplitudes(self) -> np.ndarray:
        return self._read()

    @cached_property
    def positions(self) -> np.ndarray:
        vertices = self._vertices()
        if vertices.elements is not None:
            return vertices.elements[: np.searchsorted(vertices.distance, self.t, "right")]
        names, network = vertices.network.names, vertices.network
        return np.column_stack([names.repeat(network.degrees), names[network.heads]])

    def at(self, vertex: object) -> np.ndarray:
        """The amplitudes on the arcs that leave a vertex, or those at the element that a word gives."""
        with blaming("vertex"):
            if isinstance(self._walk, Cayley):
                return self.amplitudes[(self.positions == self._walk.element(vertex)).all(axis=1)].sum(axis=0)
            network = self._vertices().network
            index = network.index(self._walk.label(as_vertex(vertex)))
        return self.amplitudes[network.first[index] : network.first[index + 1], 0]

    def norm(self) -> float:
        """Σ|ψ|²."""
        return float(np.square(np.abs(self.amplitudes), dtype=float).sum())

    def _repr_html_(self) -> str:
        p = self._by_distance()
        bins = np.bincount(np.arange(len(p)) // (len(p) // PIXELS + 1), p)
        rows = {"walk": self._walk.kind, "picture": f"probability over the distances 0 to {len(p) - 1}"}
        return card(f"State at t = {self.t}", rows, png=png_of(bins))
