"""On-site terms. After the hops, ψ_x ← a(x) · e^{−i(φ(x) + g·|ψ_x|²)} · ψ_x."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field, field_validator

from weylwalk.model.fields import AXES, MAX_COORDINATE, Frozen, Real, Vector, Whole, by_kind, listed
from weylwalk.model.initial import File, Upload
from weylwalk.model.lattice import Box, Grid


class Linear(Frozen):
    """φ = gradient·x: an electric field."""

    kind: Literal["linear"] = "linear"
    gradient: Vector

    def along(self, axis: int, x: np.ndarray) -> np.ndarray:
        return self.gradient[axis] * x


class Step(Frozen):
    """φ = height where the coordinate along `axis` is at least `at`, and 0 elsewhere."""

    kind: Literal["step"] = "step"
    height: Real
    axis: Literal["x", "y", "z"] = "x"
    at: Whole = 0

    def along(self, axis: int, x: np.ndarray) -> np.ndarray:
        return self.height * ((x >= self.at) & (AXES[axis] == self.axis))


def _mix(h: np.ndarray) -> np.ndarray:
    """The SplitMix64 output function."""
    h = h + np.uint64(0x9E3779B97F4A7C15)
    h = (h ^ (h >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    h = (h ^ (h >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return h ^ (h >> np.uint64(31))


class Disorder(Frozen):
    """φ uniform in [−strength/2, strength/2): a hash of the seed and the site, and of nothing else."""

    kind: Literal["disorder"] = "disorder"
    strength: Annotated[Real, Field(ge=0)]
    seed: Annotated[Whole, Field(ge=0)] = 0

    def on(self, grid: Grid) -> np.ndarray:
        h = _mix(np.array([self.seed], np.uint64))
        for axis in range(len(grid.shape)):
            h = _mix(h[..., None] ^ grid.coordinates(axis).view(np.uint64))
        return self.strength * ((h[0] >> np.uint64(11)) * 2.0**-53 - 0.5)


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, Mapping | Frozen) else value


Potential = Annotated[
    Linear | Step | Disorder | File | Upload,
    BeforeValidator(
        by_kind({"linear": Linear, "step": Step, "disorder": Disorder, "file": File, "upload": Upload})
    ),
]
Potentials = Annotated[tuple[Potential, ...], BeforeValidator(_as_list), Field(max_length=16)]


def _open_sides(limits: Any) -> Any:
    """A side given as None or as infinite has no wall: it lies past any site that can be reached."""
    limits = listed(limits)
    if not isinstance(limits, list | tuple) or len(limits) != 2:
        return limits
    return [
        sign * MAX_COORDINATE
        if isinstance(x, float | str | None) and x in (None, sign * math.inf, word)
        else x
        for x, sign, word in zip(limits, (-1, 1), ("-inf", "inf"), strict=True)
    ]


class Absorber(Box):
    """A box whose outer `width` coordinates damp the amplitude, and outside which none survives.

    At depth u into the layer, from 0 to 1, each step multiplies ψ by cos(πu/2)^strength.
    """

    width: Annotated[Whole, Field(ge=0)] = 16
    strength: Annotated[Real, Field(gt=0)] = 0.25

    _open = field_validator("x", "y", "z", mode="before")(_open_sides)

    def damps_all(self, axis: int, first: float, last: float) -> bool:
        """Whether no coordinate from `first` to `last` lies in the undamped interior."""
        limits = self.bounds(3)[axis]
        return limits is not None and (last < limits[0] + self.width or first > limits[1] - self.width)

    def along(self, axis: int, x: np.ndarray) -> np.ndarray:
        limits = self.bounds(3)[axis]
        if limits is None:
            return np.ones(len(x))
        inside = np.minimum(x - limits[0], limits[1] - x)
        depth = np.clip((self.width - inside) / (self.width + 1), 0, 1)
        return np.where(inside < 0, 0.0, np.cos(np.pi / 2 * depth) ** self.strength)
