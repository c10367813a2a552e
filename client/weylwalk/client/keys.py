"""The keys of a job as the named arguments of `submit`, `map` and `evolve`. docs/jobs.md says what each
means.
"""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from typing import Literal, TypedDict, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from weylwalk.model.graphs.cayley import Cayley
from weylwalk.model.graphs.graph import Graph
from weylwalk.model.initial import Formula, Gaussian, NamedPoint, PlaneWave, Point, Uniform
from weylwalk.model.state import Snapshots, State
from weylwalk.model.walks import Coined, Custom, Dirac, Layers, Weyl

F = TypeVar("F", bound=Callable[..., object])
Table = Mapping[str, object]
Device = Literal["auto", "cpu", "gpu"]
Source = (
    Point
    | NamedPoint
    | Uniform
    | Gaussian
    | PlaneWave
    | Formula
    | State
    | Snapshots
    | np.ndarray
    | str
    | os.PathLike[str]
    | Table
)
"""An initial state, the path of a state file, or a whole job as a file or a table."""


class QueueKeys(TypedDict, total=False):
    device: Device
    priority: int
    name: str


class FamilyKeys(TypedDict, total=False):
    """Another walk than the Weyl walk in 3+1. A mass is the exact decimal that is written."""

    kind: Literal["weyl", "dirac"]
    dimension: int
    mass: str | float | Decimal


class TableKeys(QueueKeys, FamilyKeys, total=False):
    region: Table
    exact: bool
    chirality: Literal["+", "-"]


class JobKeys(QueueKeys, total=False):
    t: int
    walk: Weyl | Dirac | Coined | Custom | Layers | Cayley | Graph | Table
    lattice: Table
    region: Table
    snapshots: ArrayLike
    snapshot_every: int
    observe_every: int
    parameters: Mapping[str, ArrayLike | State | os.PathLike[str] | Table]
    seed: int
    realisation: int
    ensemble: Table
    ranks: int
    potential: Table | Sequence[Table]
    vector_potential: Sequence[float | str]
    nonlinearity: float
    absorber: Table
    measure: Mapping[str, float | str | Sequence[float | str]]
    method: Literal["auto", "step", "spectral", "pathsum"]
    precision: Literal["double", "single"]
    checkpoint_seconds: float


def showing(keys: type) -> Callable[[F], F]:
    """Type checkers read `**keys: Unpack[...]`. This shows the same names to `help` and to notebooks."""

    def decorate(function: F) -> F:
        signature = inspect.signature(function)
        *own, _ = signature.parameters.values()
        named = (
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
            for name, kind in keys.__annotations__.items()
            if name not in signature.parameters
        )
        function.__signature__ = signature.replace(parameters=[*own, *named])  # type: ignore[attr-defined]
        return function

    return decorate
