"""The table `[parameters]`: names for numbers, for formulas, and for values at each site."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Self, cast

import numpy as np
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    TypeAdapter,
    model_validator,
)

from weylwalk.errors import InputError
from weylwalk.model.building import from_array
from weylwalk.model.ensemble import Ensemble
from weylwalk.model.fields import AXES, Complex, Frozen, Term, Whole, by_kind, spelled
from weylwalk.model.formulas.evaluation import Leaves
from weylwalk.model.formulas.hashing import REALISATION
from weylwalk.model.formulas.scope import Scope, blaming, named_leaf, require_distinct_names, require_name
from weylwalk.model.gathering import from_sites
from weylwalk.model.inputs import INPUT_KINDS, File, Held, Input
from weylwalk.model.messages import brief, suggestion
from weylwalk.model.state import State

if TYPE_CHECKING:
    import xarray

MAX_PARAMETERS = 256
_as_input, _as_term, _as_complex = by_kind(INPUT_KINDS, "file"), TypeAdapter(Term), TypeAdapter(Complex)


def _parameter(value: object) -> object:
    if isinstance(value, Mapping | Input):
        return _as_input(value)
    if isinstance(value, str) and value.lower().endswith((".npy", ".npz", ".csv", ".mat")):
        raise ValueError('a file is given as a table, such as {path = "values.npy"}')
    if isinstance(value, complex):
        return spelled(_as_complex.validate_python(value))
    return _as_term.validate_python(value)


Parameter = Annotated[
    float | str | Input,
    PlainValidator(_parameter),
    PlainSerializer(lambda value: value.plain() if isinstance(value, Frozen) else value),
]
Parameters = Annotated[
    dict[Annotated[str, AfterValidator(require_name)], Parameter],
    Field(max_length=MAX_PARAMETERS),
    BeforeValidator(require_distinct_names),
]


class Names(Frozen):
    """The keys of a job that its formulas are read with."""

    parameters: Parameters | None = None
    seed: Annotated[Whole, Field(ge=0)] | None = None
    realisation: Annotated[Whole, Field(ge=0)] | None = None
    ensemble: Ensemble | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.ensemble and self.realisation is not None:
            raise ValueError("realisation runs one member by itself: give it or [ensemble], not both")
        for name in self.ensemble.over if self.ensemble else ():
            if name not in (known := self.parameters or {}):
                hint = suggestion(name, known) if known else f"give it a value there, such as {name} = 0"
                raise ValueError(f"ensemble.over.{name} is not a key of [parameters]; {hint}")
            if isinstance(known[name], Input):
                raise ValueError(f"ensemble.over.{name}: this parameter has a value for each site")
        return self

    def member(self, index: int) -> "Names":
        """Those of one member of the ensemble, as a job of its own."""
        if not self.ensemble:
            return self
        parameters = {**(self.parameters or {}), **self.ensemble.point(index)} or None
        realisation = index % self.ensemble.realisations
        return self.model_copy(
            update={"parameters": parameters, "realisation": realisation, "ensemble": None}
        )

    def numbers(self, members: np.ndarray) -> Leaves:
        """For the members of the ensemble with these indices, the values of the leaves that vary."""
        assert self.ensemble
        *cells, realisations = self.ensemble.cells(members)
        axes = zip(self.ensemble.values.items(), cells, strict=True)
        numbers = {named_leaf(name).detail: values[chosen] for (name, values), chosen in axes}
        return numbers | ({REALISATION.detail: realisations * 1.0} if self.ensemble.realisations > 1 else {})

    def scope(self, dimension: int) -> Scope:
        first, varying = self.member(0), []
        if self.ensemble:
            varying = [
                *map(named_leaf, self.ensemble.over),
                *[REALISATION] * (self.ensemble.realisations > 1),
            ]
        definitions = {
            name: None if isinstance(p, Input) else p for name, p in (first.parameters or {}).items()
        }
        return Scope(dimension, definitions, self.seed or 0, first.realisation or 0, varying)


def centred(array: np.ndarray, origin: tuple[int, ...] | None = None, spacing: int | None = None) -> State:
    """Real values (x, y, z) on every site, by default with the cell n // 2 of each axis at 0."""
    if array.dtype.kind not in "biuf" or not 1 <= array.ndim <= 3:
        raise InputError(
            f"must be real numbers with one axis for each of the lattice's, found {brief(array)}"
        )
    if not np.isfinite(array).all():
        cell = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
        raise InputError(f"must be finite, found {array[cell]} at index {cell}".replace("nan", "NaN"))
    spacing = spacing or 1
    return from_array(array[None] * 1.0, origin or [-(n // 2) * spacing for n in array.shape], spacing)


def _labelled(array: "xarray.DataArray") -> State:
    names = AXES[: array.ndim]
    if {*array.dims} != {*names} or not {*names} <= {*array.coords}:
        raise InputError(f"a DataArray needs the coordinates {', '.join(names)}, found {brief(array.dims)}")
    positions = np.stack(np.meshgrid(*(array[name].values for name in names), indexing="ij"), axis=-1)
    return from_sites(positions.reshape(-1, array.ndim), array.transpose(*names).values.ravel() * 1.0)


def _resembles_sweep(given: object, array: np.ndarray) -> bool:
    """Any flat list does, and an array that only rises or only falls, as one from `linspace`."""
    if array.ndim != 1:
        return False
    steps = np.diff(array.astype(float))
    return isinstance(given, list | tuple) or bool((steps > 0).all() or (steps < 0).all())


def held_parameter(key: str, value: object) -> object:
    """An array, a list, a DataArray or a state of one component, as `Held`. A path becomes a `File`."""
    with blaming(key):
        if isinstance(value, os.PathLike):
            return File(path=os.fspath(value))
        if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
            try:
                array = np.asarray(value)
            except ValueError:
                raise InputError("must form a rectangular array of numbers") from None
            state = centred(array)
            return Held(state=state, sweep_length=len(array) if _resembles_sweep(value, array) else None)
        if hasattr(value, "dims") and np.ndim(cast("xarray.DataArray", value)):
            value = _labelled(cast("xarray.DataArray", value))
        if isinstance(value, State):
            if value.components != 1 or any(tile.imag.any() for _, tile in value.tiles()):
                raise InputError("must hold one real number for each site")
            return Held(state=value)
    return value
