"""The families of graphs. Vertices are numbered from 0."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from weylwalk.errors import InputError
from weylwalk.model.graphs.network import MAX_ARCS, Network

FamilyName = Literal["cycle", "grid", "hypercube", "complete", "tree"]
_LEAST = {"cycle": 3, "grid": 2, "hypercube": 1, "complete": 2, "tree": 1}
_MEANING = {"hypercube": "its dimension", "tree": "its depth", "grid": "its sides"}


@dataclass(frozen=True)
class Family:
    name: FamilyName
    size: tuple[int, ...]
    periodic: bool
    branching: int

    def __post_init__(self) -> None:
        name, size, meaning = self.name, self.size, _MEANING.get(self.name, "its vertices")
        if not size or len(size) > (16 if name == "grid" else 1):
            raise InputError(f"a {name} needs a size, which is {meaning}; found {len(size)} numbers")
        if min(size) < (least := _LEAST[name] + (name == "grid" and self.periodic)):
            raise InputError(
                f"the size of this {name}, {meaning}, must be at least {least}, found {min(size)}"
            )
        if (name in ("hypercube", "tree") and size[0] > 31) or self.arcs + self.vertices > MAX_ARCS:
            raise InputError(f"this {name} has more than {MAX_ARCS:.1e} arcs, which is the limit")

    @property
    def vertices(self) -> int:
        if self.name == "tree":
            return (self.branching ** (self.size[0] + 1) - 1) // (self.branching - 1)
        return 2 ** self.size[0] if self.name == "hypercube" else math.prod(self.size)

    @property
    def arcs(self) -> int:
        count = self.vertices
        if self.name in ("cycle", "grid"):
            return sum(2 * (count - (not self.periodic) * count // side) for side in self.size)
        return (count - 1) * 2 if self.name == "tree" else count * self.degree

    @property
    def degree(self) -> int:
        """At most."""
        own = {"hypercube": self.size[0], "complete": self.size[0] - 1, "tree": self.branching + 1}
        return own.get(self.name, 2 * len(self.size))

    def _grid(self, v: np.ndarray) -> np.ndarray:
        """Vertices in row-major order, and arcs in the order +x, −x, +y, −y, …"""
        heads, stride = np.empty((len(v), self.degree), np.int32), len(v)
        for axis, side in enumerate(self.size):
            stride //= side
            x = v[:, 0] // stride % side
            for column, moved in enumerate((x + 1, x - 1), 2 * axis):
                inside = self.periodic | ((moved >= 0) & (moved < side))
                heads[:, column] = np.where(inside, v[:, 0] + (moved % side - x) * stride, -1)
        return heads

    def _heads(self) -> np.ndarray:
        """(vertex, arc), with −1 where there is none."""
        v, arc = np.arange(self.vertices, dtype=np.int32)[:, None], np.arange(self.degree, dtype=np.int32)
        if self.name == "hypercube":
            return v ^ (1 << arc)
        if self.name == "complete":
            return arc + (arc >= v)
        return self._grid(v)

    def _tree(self) -> Network:
        """Level by level from the root. The arc to the parent comes first."""
        count, parents = self.vertices, (self.vertices - 1) // self.branching
        v = np.arange(count, dtype=np.int32)
        first = np.append(0, v + self.branching * np.minimum(v + 1, parents)).astype(np.int32)
        heads = np.insert(v[1:], self.branching * np.minimum(v[1:], parents), v[:-1] // self.branching)
        return Network(first, heads)

    def network(self) -> Network:
        if self.name == "tree":
            return self._tree()
        heads = self._heads()
        if self.periodic:
            return Network(np.arange(0, heads.size + 1, self.degree, dtype=np.int32), heads.ravel())
        there = heads >= 0
        return Network(np.append(0, there.sum(axis=1).cumsum()).astype(np.int32), heads[there])
