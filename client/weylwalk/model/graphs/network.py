"""A graph as arrays: its vertices, and the arcs that leave each."""

import hashlib
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from weylwalk.errors import InputError
from weylwalk.model.messages import brief

MAX_ARCS = 2**31 - 2**20
"""Arcs and amplitudes are counted in 32 bits."""

Label = int | str


@dataclass(frozen=True, eq=False)
class Network:
    """The arcs of vertex v are first[v] to first[v + 1] − 1, and arc a leads to the vertex heads[a].

    `labels` are integers or text, in ascending order; with none, a vertex's label is its number. `loops` is
    the weight of the loop at each vertex, 0 where there is none. A loop is the last arc of its vertex.
    """

    first: np.ndarray
    heads: np.ndarray
    labels: np.ndarray | None = None
    loops: np.ndarray | None = None

    @property
    def vertices(self) -> int:
        return len(self.first) - 1

    @property
    def arcs(self) -> int:
        return len(self.heads)

    @property
    def degrees(self) -> np.ndarray:
        return np.diff(self.first)

    @property
    def names(self) -> np.ndarray:
        return np.arange(self.vertices) if self.labels is None else self.labels

    @cached_property
    def digest(self) -> str:
        digest = hashlib.sha256()
        for array in (self.first, self.heads, self.labels, self.loops):
            digest.update(b"none" if array is None else f"{array.dtype}{array.shape}".encode())
            digest.update(b"" if array is None else np.ascontiguousarray(array).view(np.uint8).data)
        return digest.hexdigest()[:32]

    def name(self, vertex: int) -> str:
        return brief(vertex if self.labels is None else self.labels[vertex].item())

    def index(self, label: Label) -> int:
        """A number and its text are the same label."""
        with suppress(ValueError, OverflowError):
            if self.labels is None:
                if 0 <= int(label) < self.vertices:
                    return int(label)
            else:
                wanted = str(label) if self.labels.dtype.kind == "U" else np.int64(int(label))
                place = int(np.searchsorted(self.labels, wanted))
                if place < self.vertices and self.labels[place] == wanted:
                    return place
        raise InputError(
            f"the graph has no vertex {brief(label)}; "
            f"its {self.vertices} labels run from {self.name(0)} to {self.name(self.vertices - 1)}"
        )

    def with_loops(self, weights: np.ndarray | float) -> "Network":
        """With a loop of this weight at each vertex that has none yet, unless that weight is 0."""
        own = np.zeros(self.vertices) if self.loops is None else self.loops
        if not len(added := np.flatnonzero((own == 0) & (np.asarray(weights) > 0))):
            return self
        before = np.searchsorted(added, np.arange(self.vertices + 1))
        return replace(
            self,
            first=(self.first + before).astype(np.int32),
            heads=np.insert(self.heads, self.first[added + 1], added),
            loops=np.where(own > 0, own, weights),
        )

    def reverses(self) -> np.ndarray:
        """For each arc (u, v), the number of the arc (v, u). Each transposition is a counting sort."""
        from scipy.sparse import csr_array

        shape = (self.vertices,) * 2
        backwards = csr_array((np.arange(self.arcs, dtype=np.int32), self.heads, self.first), shape).T.tocsr()
        forwards, reverses = backwards.T.tocsr().data, np.empty(self.arcs, np.uint32)
        reverses[forwards] = backwards.data
        return reverses

    def distances(self, sources: np.ndarray) -> np.ndarray:
        """The edges from the nearest source to each vertex; −1 where there is no path."""
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import dijkstra

        adjacency = csr_array((np.ones(self.arcs), self.heads, self.first), (self.vertices,) * 2)
        return np.nan_to_num(dijkstra(adjacency, indices=sources, min_only=True), posinf=-1).astype(np.int32)
