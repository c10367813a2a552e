"""The specification of a walk on a group or a graph."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from weylwalk.errors import InputError
from weylwalk.model.fields import Frozen, by_kind, fold_keys, require_length
from weylwalk.model.formulas.scope import blaming
from weylwalk.model.graphs.cayley import Cayley
from weylwalk.model.graphs.graph import Graph, UploadedEdges, Vertex
from weylwalk.model.graphs.groups import Element
from weylwalk.model.graphs.network import Network
from weylwalk.model.initial import Spinor, Uniform
from weylwalk.model.inputs import Input
from weylwalk.model.job import Evolution
from weylwalk.model.messages import misspelt
from weylwalk.model.schedule import Scheduled

WALKS: dict[str, type[Frozen]] = {"cayley": Cayley, "graph": Graph}
_ELSEWHERE = "does not apply to a walk on a group or a graph"


def is_graph_walk(walk: object) -> bool:
    """Also if that is only what was meant, so that the error is about the right kinds."""
    keys = fold_keys(walk) if isinstance(walk, Mapping) else {}
    kind = keys.get("kind")
    near = isinstance(kind, str) and misspelt(kind, WALKS)
    return bool(near or keys.keys() & {"edges", "family", "generators", "group"}) or isinstance(
        walk, Cayley | Graph
    )


class Source(Frozen):
    """All amplitude at one vertex, or at the element that a word gives."""

    kind: Literal["point"] = "point"
    at: Vertex | None = None
    spinor: Spinor | None = None


def _initial(table: object) -> object:
    kind = fold_keys(table).get("kind") if isinstance(table, Mapping) else getattr(table, "kind", None)
    if isinstance(kind, str) and kind in ("gaussian", "plane_wave", "formula", "file", "held"):
        what = "a given state" if kind in ("file", "held") else f'kind = "{kind}"'
        raise ValueError(f'{what} {_ELSEWHERE}: it starts from "point" or "uniform"')
    return by_kind({"point": Source, "uniform": Uniform})(table)


@dataclass(frozen=True)
class Placed:
    """A graph with all its loops, whether each vertex is marked, and the index of the point source."""

    network: Network
    marks: np.ndarray
    start: int | None


class GraphJob(Scheduled):
    walk: Annotated[Cayley | Graph, BeforeValidator(by_kind(WALKS))]
    initial: Annotated[Source | Uniform, BeforeValidator(_initial)]

    ways_to_shrink: ClassVar[tuple[str, ...]] = ("a smaller graph or ball", "fewer snapshots")

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: object) -> object:
        """The keys of lattices are refused by name."""
        if not isinstance(table, Mapping):
            return table
        keys = fold_keys(table)
        for key in sorted(Evolution.model_fields.keys() - cls.model_fields.keys()):
            if keys.pop(key, None) is not None:
                raise InputError(f"{key} {_ELSEWHERE}")
        return cls._only_known(keys)

    @classmethod
    def inner_tables(cls) -> Mapping[str, Sequence[type[Frozen]]]:
        return {"initial": [Source], "walk": [Cayley, Graph]}

    @property
    def observation_times(self) -> range:
        """All but the last, which is t. There is always a series."""
        return range(0, self.t, self.observe_every or max(1, self.t // 1000))

    @property
    def uploads(self) -> dict[str, str]:
        return {key: edges.id for key, edges in self.inputs.items()}

    @property
    def inputs(self) -> dict[str, UploadedEdges]:
        edges = self.walk.edges if isinstance(self.walk, Graph) else None
        return {"walk.edges": edges} if isinstance(edges, UploadedEdges) else {}

    def with_inputs(self, inputs: Mapping[str, Frozen]) -> "GraphJob":
        return self.model_copy(update={"walk": self.walk.model_copy(update={"edges": inputs["walk.edges"]})})

    @property
    def origin(self) -> Element:
        """Where a walk on a group starts."""
        assert isinstance(self.walk, Cayley) and isinstance(self.initial, Source)
        with blaming("initial.at"):
            return self.walk.element("1" if self.initial.at in (None, 1) else self.initial.at)

    def placed(self, network: Network) -> Placed:
        """Raises `InputError` for all that is wrong with the job on this graph."""
        walk, initial, start = self.walk, self.initial, None
        assert isinstance(walk, Graph)
        network = network.with_loops(walk.loops)
        walk.require_coins(network, marks := walk.marks(network))
        if isinstance(initial, Source):
            with blaming("initial.at"):
                start = walk.find(network, network.names[0].item() if initial.at is None else initial.at)
            meaning = f"arc that leaves {network.name(start)}"
            require_length("initial.spinor", initial.spinor, int(network.degrees[start]), meaning)
        return Placed(network, marks, start)

    @model_validator(mode="after")
    def _check(self) -> Self:
        walk, initial = self.walk, self.initial
        self._check_times()
        if self.method not in ("auto", "step"):
            raise InputError(f'method = "{self.method}" {_ELSEWHERE}, which steps; use "auto"')
        for name, value in (self.parameters or {}).items():
            if isinstance(value, Input):
                raise InputError(f"parameters.{name}: a value for each site {_ELSEWHERE}")
        if isinstance(walk, Cayley):
            if isinstance(initial, Uniform):
                raise InputError('initial: "uniform" is for graphs; a walk on a group starts from a "point"')
            require_length("initial.spinor", initial.spinor, walk.components, "component of the walk")
            self.origin  # noqa: B018  (it raises if the word is wrong)
        elif walk.member and isinstance(initial, Source) and initial.at is not None:
            with blaming("initial.at"):
                walk.label(initial.at)
        return self
