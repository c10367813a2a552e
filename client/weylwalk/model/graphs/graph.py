"""Coined walks on graphs: the coin at each vertex, and then the amplitude on (u, v) moves to (v, u)."""

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator, StrictBool, model_validator

from weylwalk.errors import InputError
from weylwalk.model.fields import AS_SIGN, ONE_OR_MORE, Frozen, Real, Whole, listed
from weylwalk.model.formulas.scope import blaming
from weylwalk.model.graphs.edges import MAX_WEIGHT, as_network, label_of
from weylwalk.model.graphs.families import Family, FamilyName
from weylwalk.model.graphs.network import Label, Network
from weylwalk.model.messages import brief
from weylwalk.support.tables import Keys

MAX_DENSE_DEGREE = 1024
MAX_DENSE_ENTRIES = 2**22
"""Of the Fourier or Hadamard coins of all the degrees that occur."""


class UploadedEdges(Frozen):
    """A graph that the client put in the store, described well enough to plan the job."""

    kind: Literal["upload"] = "upload"
    id: Annotated[str, Field(pattern=r"^[0-9a-f]{32}$")]
    vertices: Annotated[Whole, Field(ge=1)]
    arcs: Annotated[Whole, Field(ge=0)]
    source: Annotated[str, Field(max_length=4096)]


def _edges(value: object) -> object:
    """A path stays one until the client reads it."""
    if isinstance(value, Mapping) and value.keys() == {"path"}:
        value = value["path"]
    if isinstance(value, str | os.PathLike):
        return os.fspath(value)
    if isinstance(value, dict) and value.get("kind") == "upload":
        return UploadedEdges.model_validate(value)
    return value if isinstance(value, Network | UploadedEdges) else as_network(value)


def as_vertex(value: object) -> Label | tuple[Label, ...]:
    """Coordinates stay apart until it is known whether the graph is a grid."""
    label, parts = label_of(value := listed(value)), value if isinstance(value, list | tuple) else None
    return tuple(map(label_of, parts)) if parts else label


def _several(value: object) -> object:
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    return value if isinstance(value, list | tuple) else [value]


Edges = Annotated[
    object,
    PlainValidator(_edges),
    PlainSerializer(lambda edges: edges.plain() if isinstance(edges, Frozen) else str(edges)),
]
Vertex = Annotated[
    Label | tuple[Label, ...], PlainValidator(as_vertex), PlainSerializer(lambda vertex: vertex)
]


class Graph(Frozen):
    """A coined walk on the graph with these `edges`, or on that of a `family` and `size`."""

    kind: Literal["graph"] = "graph"
    edges: Edges | None = None
    coin: Literal["grover", "fourier", "hadamard"] = "grover"
    marked: Annotated[tuple[Vertex, ...], BeforeValidator(_several)] = ()
    marked_coin: Annotated[Literal["-identity", "-grover"], AS_SIGN] = "-identity"
    loops: Annotated[Real, Field(ge=0, le=MAX_WEIGHT)] = 0.0
    family: FamilyName | None = None
    size: Annotated[tuple[Whole, ...], ONE_OR_MORE] | None = None
    periodic: StrictBool | None = None
    branching: Annotated[Whole, Field(ge=2)] | None = None

    if TYPE_CHECKING:

        def __init__(
            self,
            edges: object = None,
            coin: Literal["grover", "fourier", "hadamard"] = "grover",
            marked: Label | Sequence[Label | Sequence[Label]] = (),
            *,
            marked_coin: Literal["-identity", "-grover"] = "-identity",
            loops: float | str = 0,
            family: FamilyName | None = None,
            size: int | Sequence[int] | None = None,
            periodic: bool | None = None,
            branching: int | None = None,
        ) -> None: ...

    def plain(self) -> Keys:
        """Edges that are held in this process stay as they are."""
        return super().plain() | ({"edges": self.edges} if isinstance(self.edges, Network) else {})

    @cached_property
    def member(self) -> Family | None:
        """The graph of the family, not yet built."""
        return self.family and Family(
            self.family, self.size or (), self.periodic is not False, self.branching or 2
        )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.edges is None) == (self.family is None):
            raise InputError('give either edges, or a family such as family = "hypercube" with its size')
        for key, family in (("periodic", "grid"), ("branching", "tree"), ("size", self.family)):
            if getattr(self, key) is not None and (self.family != family or not family):
                raise InputError(f"{key} goes with " + (f'family = "{family}"' if family else "a family"))
        for vertex in self.marked if self.member else ():
            with blaming("marked"):
                self.label(vertex)
        return self

    def label(self, vertex: Label | tuple[Label, ...]) -> Label:
        """On a grid, coordinates stand for the vertex that has them."""
        if isinstance(vertex, tuple) and len(vertex) == 1:
            (vertex,) = vertex
        if not (member := self.member):
            return label_of(vertex)
        sides = member.size if member.name == "grid" and isinstance(vertex, tuple) else (member.vertices,)
        place = vertex if isinstance(vertex, tuple) else (vertex,)
        if len(place) != len(sides) or not all(
            isinstance(x, int) and 0 <= x < n for x, n in zip(place, sides, strict=True)
        ):
            limits = " × ".join(f"0 to {side - 1}" for side in sides)
            raise InputError(f"the {member.name} has no vertex {brief(vertex)}: they run from {limits}")
        return int(np.ravel_multi_index(np.array(place, int), sides))

    def find(self, network: Network, vertex: Label | tuple[Label, ...]) -> int:
        """The index of a vertex that can hold amplitude."""
        index = network.index(self.label(vertex))
        if network.first[index] == network.first[index + 1]:
            raise InputError(f"the vertex {network.name(index)} is isolated, so it can hold no amplitude")
        return index

    def marks(self, network: Network) -> np.ndarray:
        """Whether each vertex is marked."""
        marks = np.zeros(network.vertices, bool)
        with blaming("walk.marked"):
            marks[[self.find(network, vertex) for vertex in self.marked]] = True
        return marks

    def require_coins(self, network: Network, marks: np.ndarray) -> None:
        if not network.arcs:
            raise InputError("the graph has no edges")
        if self.coin == "grover":
            return
        degrees, name = network.degrees * ~marks, f'coin = "{self.coin}"'
        if network.loops is not None and (wrong := ~marks & ~np.isin(network.loops, (0, 1))).any():
            vertex = network.name(int(wrong.argmax()))
            raise InputError(f'{name} takes only loops of weight 1, unlike that at {vertex}: use "grover"')
        if self.coin == "hadamard" and (wrong := degrees & (degrees - 1) != 0).any():
            vertex, degree = network.name(int(wrong.argmax())), degrees[wrong.argmax()]
            raise InputError(
                f"{name} needs degrees that are powers of 2, and the vertex {vertex} has {degree} arcs: "
                'use "grover" or "fourier"'
            )
        entries = np.square(np.unique(degrees), dtype=float).sum()
        if degrees.max() > MAX_DENSE_DEGREE or entries > MAX_DENSE_ENTRIES:
            raise InputError(
                f"{name} is a full matrix for each degree, up to the degree {MAX_DENSE_DEGREE} and "
                f"{MAX_DENSE_ENTRIES} entries in all; this graph has degrees up to {degrees.max()}: "
                'use "grover"'
            )
