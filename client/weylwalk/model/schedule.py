"""The keys that every job has, and those of every job that evolves a state in time."""

from collections.abc import Mapping
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, ModelWrapValidatorHandler, field_validator, model_validator

from weylwalk.errors import InputError
from weylwalk.model.fields import ONE_OR_MORE, Frozen, Real, Whole, fold_keys
from weylwalk.model.formulas.scope import reading_with
from weylwalk.model.messages import is_one_line
from weylwalk.model.parameters import Names, Parameters

MAX_T = 10**12
MAX_SNAPSHOTS = 10_000
MAX_OBSERVATIONS = 1_000_000

Time = Annotated[Whole, Field(ge=0, le=MAX_T)]
Every = Annotated[Whole, Field(ge=1)]


class Queued(Frozen):
    """The keys that every kind of job has."""

    device: Literal["auto", "cpu", "gpu"] = "auto"
    priority: Annotated[Whole, Field(ge=0, le=9)] = 5
    name: Annotated[str, Field(max_length=200)] = ""

    @field_validator("name")
    @classmethod
    def _printable(cls, name: str) -> str:
        if not is_one_line(name):
            raise ValueError(f"must be one line of printable text, found {name!r}")
        return name


class Scheduled(Queued):
    """A key that is None is not stored, so a job that does not use it keeps its fingerprint."""

    t: Time
    snapshots: Annotated[tuple[Time, ...], ONE_OR_MORE] = ()
    snapshot_every: Every | None = None
    observe_every: Every | None = None
    method: Literal["auto", "step", "spectral", "pathsum"] = "auto"
    precision: Literal["double", "single"] = "double"
    checkpoint_seconds: Annotated[Real, Field(gt=0)] = 300.0
    parameters: Parameters | None = None

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.complex128 if self.precision == "double" else np.complex64)

    @property
    def snapshot_times(self) -> list[int]:
        regular = range(0, self.t, self.snapshot_every) if self.snapshot_every else ()
        return sorted({*self.snapshots, *regular, self.t})

    def _check_times(self) -> None:
        if late := [t for t in self.snapshots if t > self.t]:
            raise InputError(f"snapshots: the time {late[0]} is past t = {self.t}")
        count = len(self.snapshots) + (self.t // self.snapshot_every if self.snapshot_every else 0)
        if count > MAX_SNAPSHOTS:
            raise InputError(
                f"{count} snapshots are asked for; the limit is {MAX_SNAPSHOTS}; try observe_every"
            )
        if self.observe_every and (count := self.t // self.observe_every) > MAX_OBSERVATIONS:
            raise InputError(f"observe_every gives {count} observations; the limit is {MAX_OBSERVATIONS}")

    @model_validator(mode="wrap")
    @classmethod
    def _with_parameters(cls, table: object, validate: ModelWrapValidatorHandler[Self]) -> Self:
        """The parameters are read first, since any number of the job may be written with them."""
        keys = fold_keys(table) if isinstance(table, Mapping) else {}
        names = Names.model_validate({key: keys.get(key) for key in Names.model_fields})
        with reading_with(names.scope(3)):
            return validate(table)
