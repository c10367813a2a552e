"""What a job starts from."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Literal, Self, overload

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from weylwalk.model.fields import (
    AS_SIGN,
    ONE_OR_MORE,
    Entry,
    Frozen,
    Real,
    Site,
    VaryingComplex,
    VaryingVector,
    Vector,
    by_kind,
)
from weylwalk.model.inputs import INPUT_KINDS, File, Held, Upload
from weylwalk.model.lattice import Box


def _non_zero(spinor: tuple[complex | str, ...]) -> tuple[complex | str, ...]:
    if not any(spinor):
        raise ValueError("must not be zero, since it is normalised")
    return spinor


Spinor = Annotated[tuple[VaryingComplex, ...], AfterValidator(_non_zero)]
Band = Annotated[Literal["+", "-"], AS_SIGN]


def unit_spinor(spinor: tuple[complex | str, ...] | None, components: int) -> np.ndarray:
    """The spinor with norm 1. The default has only its first component."""
    if spinor is None:
        return np.eye(components, dtype=complex)[0]
    parts = np.array(spinor, complex).view(float)
    parts = np.ldexp(parts, -np.frexp(np.abs(parts).max())[1])
    return (parts / np.linalg.norm(parts)).view(complex)


class Point(Frozen):
    kind: Literal["point"] = "point"
    at: Site | None = None
    spinor: Spinor | None = None


class NamedPoint(Frozen):
    """A point source at a vertex of a graph, or at the element of a group that a word gives."""

    kind: Literal["point"] = "point"
    at: str
    spinor: Spinor | None = None


class Uniform(Frozen):
    kind: Literal["uniform"] = "uniform"


class Wave(Frozen):
    k0: VaryingVector | None = None
    spinor: Spinor | None = None
    band: Band | None = None

    @model_validator(mode="after")
    def _moderate_momentum(self) -> Self:
        if any(abs(k) > 1e6 for k in self.k0 or () if not isinstance(k, str)):
            raise ValueError(f"k0 must be at most 1e6 in size, found {list(self.k0 or ())}; its period is 2π")
        return self


class Gaussian(Wave):
    """ψ ∝ exp(−(x − center)²/4σ² + i·k0·x), so that σ is the standard deviation of the probability."""

    kind: Literal["gaussian"] = "gaussian"
    center: Vector | None = None
    sigma: Vector
    cutoff: Annotated[Real, Field(gt=0, le=1e3)] | None = None

    @model_validator(mode="after")
    def _positive_width(self) -> Self:
        if not self.sigma or not all(1e-6 <= s <= 1e12 for s in self.sigma):
            raise ValueError(f"sigma must be positive, from 1e-6 to 1e12, found {list(self.sigma)}")
        if any(abs(x) > 1e12 for x in self.center or ()):
            raise ValueError(f"center must lie within 1e12 of the origin, found {list(self.center or ())}")
        return self


class PlaneWave(Wave):
    kind: Literal["plane_wave"] = "plane_wave"


class Formula(Box):
    """One formula for each component, on every site in the box; on a torus, by default, on all of it."""

    kind: Literal["formula"] = "formula"
    spinor: Annotated[tuple[Entry, ...], ONE_OR_MORE]


_by_kind = by_kind(
    {"point": Point, "gaussian": Gaussian, "plane_wave": PlaneWave, "formula": Formula, **INPUT_KINDS}
)


def _on_a_lattice(table: object) -> object:
    if isinstance(table, Mapping) and isinstance(kind := table.get("kind"), str) and kind == "uniform":
        raise ValueError('"uniform" is for graphs; on a torus, take a "plane_wave" with k0 = 0')
    return _by_kind(table)


Initial = Annotated[
    Point | Gaussian | PlaneWave | Formula | File | Held | Upload, BeforeValidator(_on_a_lattice)
]
Number = float | str
"""A number, or a formula for one, such as "pi/4"."""


@overload
def point(at: Sequence[int] | int | None = None, spinor: Sequence[complex | str] | None = None) -> Point: ...


@overload
def point(at: str, spinor: Sequence[complex | str] | None = None) -> NamedPoint: ...


def point(
    at: Sequence[int] | int | str | None = None, spinor: Sequence[complex | str] | None = None
) -> Point | NamedPoint:
    """All amplitude on one site, the origin by default; or at a vertex of a graph, or a word of a group."""
    return (NamedPoint if isinstance(at, str) else Point).parse({"at": at, "spinor": spinor})


def uniform() -> Uniform:
    """The same amplitude on every arc of a graph."""
    return Uniform()


def gaussian(
    sigma: Number | Sequence[Number],
    *,
    center: Sequence[Number] | None = None,
    k0: Sequence[Number] | None = None,
    spinor: Sequence[complex | str] | None = None,
    band: str | None = None,
    cutoff: float | None = None,
) -> Gaussian:
    """A packet whose probability has the standard deviation `sigma`.

    With `band`, each of its momenta is projected onto that band. `spinor` then chooses what is projected,
    which decides the spin of a Dirac packet in two or three dimensions.
    """
    keys = {"sigma": sigma, "center": center, "k0": k0, "spinor": spinor, "band": band, "cutoff": cutoff}
    return Gaussian.parse(keys)


def plane_wave(
    k0: Sequence[Number], *, spinor: Sequence[complex | str] | None = None, band: str | None = None
) -> PlaneWave:
    """e^{i·k0·x} on a torus. With `band`, its spinor is projected onto that band."""
    return PlaneWave.parse({"k0": k0, "spinor": spinor, "band": band})


def formula(
    spinor: Sequence[complex | str],
    *,
    x: Sequence[int] | None = None,
    y: Sequence[int] | None = None,
    z: Sequence[int] | None = None,
) -> Formula:
    """A state from one formula for each component, inside the limits [first, last] on each axis."""
    return Formula.parse({"spinor": spinor, "x": x, "y": y, "z": z})
