"""What a job starts from."""

from collections.abc import Sequence
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from weylwalk.model.fields import AS_SIGN, Complex, Frozen, Real, Site, Vector, Whole, by_kind
from weylwalk.model.lattice import Grid


def _non_zero(spinor: tuple[complex, ...]) -> tuple[complex, ...]:
    if not any(spinor):
        raise ValueError("must not be zero, since it is normalised")
    return spinor


Spinor = Annotated[tuple[Complex, ...], AfterValidator(_non_zero)]
Band = Annotated[Literal["+", "-"], AS_SIGN]
UploadId = Annotated[str, Field(pattern=r"^[0-9a-f]{32}$")]


def unit_spinor(spinor: tuple[complex, ...] | None, components: int) -> np.ndarray:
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


class Wave(Frozen):
    k0: Vector | None = None
    spinor: Spinor | None = None
    band: Band | None = None

    @model_validator(mode="after")
    def _one_polarisation(self) -> Self:
        if self.spinor is not None and self.band is not None:
            raise ValueError("give spinor or band, not both")
        if any(abs(k) > 1e6 for k in self.k0 or ()):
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


class File(Frozen):
    """A file on the submitting machine. The client replaces it by an `Upload`; workers never open it."""

    kind: Literal["file"] = "file"
    path: str
    origin: Site | None = None
    spacing: Annotated[Whole, Field(ge=1, le=2)] | None = None
    """With `origin`, where the cells of a bare array lie."""


class Upload(Frozen):
    """Amplitudes that the client put in the store, described well enough to plan the job."""

    kind: Literal["upload"] = "upload"
    id: UploadId
    grids: Annotated[tuple[Grid, ...], Field(max_length=8)]
    source: Annotated[str, Field(max_length=4096)] = "array"


Initial = Annotated[
    Point | Gaussian | PlaneWave | File | Upload,
    BeforeValidator(
        by_kind(
            {"point": Point, "gaussian": Gaussian, "plane_wave": PlaneWave, "file": File, "upload": Upload}
        )
    ),
]


def point(at: Sequence[int] | None = None, spinor: Sequence[complex | str] | None = None) -> Point:
    """All amplitude on one site, the origin by default."""
    return Point.parse({"at": at, "spinor": spinor})


def gaussian(
    sigma: float | Sequence[float],
    *,
    center: Sequence[float] | None = None,
    k0: Sequence[float] | None = None,
    spinor: Sequence[complex | str] | None = None,
    band: str | None = None,
    cutoff: float | None = None,
) -> Gaussian:
    """A packet whose probability has the standard deviation `sigma`, with one spinor or in one band."""
    keys = {"sigma": sigma, "center": center, "k0": k0, "spinor": spinor, "band": band, "cutoff": cutoff}
    return Gaussian.parse(keys)


def plane_wave(
    k0: Sequence[float], *, spinor: Sequence[complex | str] | None = None, band: str | None = None
) -> PlaneWave:
    """e^{i·k0·x} on a torus."""
    return PlaneWave.parse({"k0": k0, "spinor": spinor, "band": band})
