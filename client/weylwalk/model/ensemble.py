"""The table `[ensemble]`: the members of a job, one for each point of `over` and each realisation."""

import math
from collections import Counter
from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from weylwalk.model.fields import ONE_OR_MORE, Frozen, Real, Whole
from weylwalk.model.formulas.scope import require_distinct_names, require_name
from weylwalk.model.ranges import expanded

MAX_AXES = 6
MAX_VALUES = 100_000
MAX_POINTS = 10**6
MAX_MEMBERS = 10**9


def _listed(values: object) -> object:
    if isinstance(values, Mapping):
        return expanded(values, MAX_VALUES)
    if isinstance(values, list | tuple) and not 1 <= len(values) <= MAX_VALUES:
        raise ValueError(f"needs 1 to {MAX_VALUES} values, found {len(values)}")
    return values


def _distinct(values: tuple[float, ...]) -> tuple[float, ...]:
    if repeated := [value for value, count in Counter(values).items() if count > 1]:
        raise ValueError(f"the value {repeated[0]:g} is given twice")
    return values


Values = Annotated[tuple[Real, ...], ONE_OR_MORE, BeforeValidator(_listed), AfterValidator(_distinct)]


class Ensemble(Frozen):
    """Members are numbered as the cells of an array of this `shape`, so the realisation varies fastest."""

    realisations: Annotated[Whole, Field(ge=1)] = 1
    over: Annotated[
        dict[Annotated[str, AfterValidator(require_name)], Values],
        Field(max_length=MAX_AXES),
        BeforeValidator(require_distinct_names),
    ] = {}  # noqa: RUF012  (pydantic copies it)
    keep: Literal["members", "mean"] = "members"

    @property
    def shape(self) -> tuple[int, ...]:
        return (*map(len, self.over.values()), self.realisations)

    @cached_property
    def values(self) -> dict[str, np.ndarray]:
        return {name: np.array(values) for name, values in self.over.items()}

    @property
    def dimensions(self) -> tuple[str, ...]:
        return (*self.over, "realisation")

    @property
    def points(self) -> int:
        return math.prod(self.shape[:-1])

    @property
    def size(self) -> int:
        return self.points * self.realisations

    def cells(self, members: np.ndarray) -> list[np.ndarray]:
        """Along each axis. NumPy 2.4's `unravel_index` is wrong for a column of over 8192 indices."""
        return [members // math.prod(self.shape[axis + 1 :]) % n for axis, n in enumerate(self.shape)]

    def point(self, member: int) -> dict[str, float]:
        cells = self.cells(np.array(member))
        return {name: values[cell] for (name, values), cell in zip(self.over.items(), cells, strict=False)}

    def label(self, member: int) -> str:
        """How a message names it, and how to run it by itself."""
        keys = self.point(member) | {"realisation": member % self.realisations}
        return "the member with " + ", ".join(f"{name} = {value:.10g}" for name, value in keys.items())

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.points > MAX_POINTS:
            raise ValueError(f"over has {self.points} points; the limit is {MAX_POINTS}: give fewer values")
        if self.size > MAX_MEMBERS:
            raise ValueError(
                f"there would be {self.size} members; the limit is {MAX_MEMBERS}: "
                "give fewer realisations, and more with another seed in another job"
            )
        return self
