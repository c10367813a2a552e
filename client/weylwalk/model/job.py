"""The specification of an evolution: the keys of a job file."""

import unicodedata
from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, field_validator, model_validator

from weylwalk.errors import InputError
from weylwalk.model import packets
from weylwalk.model.coefficients import MAX_TABLE_T, table_cost_text
from weylwalk.model.fields import AXES, Frozen, Real, Whole, require_length
from weylwalk.model.initial import File, Gaussian, Initial, PlaneWave, Point, Upload, Wave
from weylwalk.model.lattice import Bounds, Box, Lattice, Period
from weylwalk.model.terms import Absorber, Disorder, Linear, Potentials, Step
from weylwalk.model.walks import Coined, Custom, Dirac, Walk, Weyl

MAX_T = 10**12
MAX_SNAPSHOTS = 10_000
MAX_OBSERVATIONS = 1_000_000

Time = Annotated[Whole, Field(ge=0, le=MAX_T)]
Every = Annotated[Whole, Field(ge=1)]


def _times(value: Any) -> Any:
    return [value] if isinstance(value, int | float) else value


class Queued(Frozen):
    """The keys that every kind of job has."""

    device: Literal["auto", "cpu", "gpu"] = "auto"
    priority: Annotated[Whole, Field(ge=0, le=9)] = 5
    name: Annotated[str, Field(max_length=200)] = ""

    @field_validator("name")
    @classmethod
    def _printable(cls, name: str) -> str:
        if any(unicodedata.category(letter) in ("Cc", "Cs", "Zl", "Zp") for letter in name):
            raise ValueError(f"must be one line of printable text, found {name!r}")
        return name


class Evolution(Queued):
    t: Time
    initial: Initial
    snapshots: Annotated[tuple[Time, ...], BeforeValidator(_times)] = ()
    snapshot_every: Every | None = None
    observe_every: Every | None = None
    method: Literal["auto", "step", "spectral", "pathsum"] = "auto"
    precision: Literal["double", "single"] = "double"
    checkpoint_seconds: Annotated[Real, Field(gt=0)] = 300.0
    walk: Walk = Field(default_factory=Weyl)
    lattice: Lattice = Field(default_factory=Lattice)
    region: Box | None = None
    potential: Potentials = ()
    nonlinearity: Real = 0.0
    absorber: Absorber | None = None

    @classmethod
    def inner_keys(cls) -> dict[str, str]:
        tables: dict[str, list[type[Frozen]]] = {
            "absorber": [Absorber],
            "region": [Box],
            "potential": [Linear, Step, Disorder],
            "initial": [Point, Gaussian, File],
            "walk": [Dirac, Coined, Custom],
            "lattice": [Lattice],
        }
        return {
            key: f"{name}.{key}"
            for name, kinds in tables.items()
            for kind in kinds
            for key in kind.model_fields
        }

    @property
    def period(self) -> Period:
        return self.lattice.period

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.complex128 if self.precision == "double" else np.complex64)

    @property
    def window(self) -> Bounds | None:
        bounds = self.region.bounds(self.walk.axes) if self.region else ()
        return bounds if any(bounds) else None

    @property
    def free(self) -> bool:
        """Whether the walk is linear and the same at every site."""
        return not (self.potential or self.nonlinearity or self.absorber)

    @property
    def weyl_sign(self) -> int:
        """±1 for the free Weyl walk in 3+1, which has kernels of its own, and 0 for any other."""
        return self.walk.sign if isinstance(self.walk, Weyl) and self.walk.axes == 3 and self.free else 0

    @property
    def snapshot_times(self) -> list[int]:
        regular = range(0, self.t, self.snapshot_every) if self.snapshot_every else ()
        return sorted({*self.snapshots, *regular, self.t})

    @property
    def observation_times(self) -> list[int]:
        """An absorbing box always has a series, so that what it absorbed is on record."""
        every = self.observe_every or (max(1, self.t // 100) if self.absorber else 0)
        return [*range(0, self.t, every), self.t] if every else []

    @property
    def uploads(self) -> list[str]:
        return sorted({part.id for part in (self.initial, *self.potential) if isinstance(part, Upload)})

    @property
    def start(self) -> tuple[int, ...] | None:
        """The site to which the walker may return."""
        if isinstance(self.initial, Point):
            return self.initial.at or (0,) * self.walk.axes
        return None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_times()
        self._check_lattice()
        self._check_initial()
        self._check_terms()
        if reason := self.obstacle(self.method):
            raise InputError(f'method = "{self.method}" does not apply: {reason}; use "auto"')
        return self

    def obstacle(self, method: str) -> str | None:
        """Why `method` cannot run this job, if it cannot."""
        if method in ("spectral", "pathsum") and not self.free:
            if self.nonlinearity:
                return "the nonlinear phase has no propagator"
            return f"{'a potential' if self.potential else 'an absorber'} breaks translation invariance"
        if method == "pathsum" and not self.weyl_sign:
            return "the closed form is that of the Weyl walk in 3+1 dimensions"
        if method == "pathsum" and self.t > MAX_TABLE_T:
            return f"t = {self.t} is past the limit of {MAX_TABLE_T} for tables ({table_cost_text(self.t)})"
        return None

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

    def _check_lattice(self) -> None:
        dimension = self.walk.axes
        require_length("lattice.period", self.period, dimension, "axis")
        if self.period and self.walk.body_centred and any(p % 2 for p in self.period):
            raise InputError(
                f"lattice.period = {list(self.period)} has an odd entry: "
                f"the {self.walk.kind} walk needs even periods"
            )
        for name, box in (("region", self.region), ("absorber", self.absorber)):
            for axis, limits in enumerate(box.bounds(3) if box else ()):
                if limits and axis >= dimension:
                    raise InputError(f"{name}.{AXES[axis]}: the walk has only {dimension} dimensions")
                if limits and self.period:
                    first, last = -(self.period[axis] // 2), (self.period[axis] - 1) // 2
                    if limits[0] < first or limits[1] > last + 1 or limits[0] > last:
                        raise InputError(
                            f"{name}.{AXES[axis]} = {list(limits)} leaves the torus, "
                            f"whose coordinates run from {first} to {last}"
                        )

    def require_site(self, name: str, site: Sequence[int]) -> None:
        require_length(name, tuple(site), self.walk.axes, "axis")
        if self.walk.body_centred and len({x % 2 for x in site}) > 1:
            raise InputError(
                f"{name} = {tuple(site)} is not on the BCC lattice: coordinates must be all even or all odd"
            )

    def _check_initial(self) -> None:
        initial, dimension = self.initial, self.walk.axes
        if isinstance(initial, File):
            return
        if isinstance(initial, Upload):
            if not initial.grids:
                raise InputError("the initial state is zero everywhere")
            for grid in initial.grids:
                self.require_site("a site of the initial state", grid.origin)
                if not len(grid.spacing) == len(grid.shape) == dimension or not {*grid.spacing} <= {1, 2}:
                    raise InputError(f"the initial state has an invalid block: {grid}")
            return
        require_length("initial.spinor", initial.spinor, self.walk.components, "component of the walk")
        if isinstance(initial, Point) and initial.at is not None:
            self.require_site("initial.at", initial.at)
        if isinstance(initial, Gaussian):
            require_length("initial.center", initial.center, dimension, "axis")
            if len(initial.sigma) != 1:
                require_length("initial.sigma", initial.sigma, dimension, "axis")
        if isinstance(initial, Wave):
            require_length("initial.k0", initial.k0, dimension, "axis")
            if isinstance(initial, PlaneWave) and self.period is None:
                raise InputError("a plane wave needs a torus: set lattice.period")
            if initial.band and not isinstance(self.walk, Weyl | Dirac):
                raise InputError("initial.band is defined for the Weyl and Dirac walks; give a spinor")
            packets.Packet(initial, self.walk, self.period)

    def _check_terms(self) -> None:
        for term in self.potential:
            if isinstance(term, Linear):
                require_length("potential.gradient", term.gradient, self.walk.axes, "axis")
            if isinstance(term, Step) and AXES.index(term.axis) >= self.walk.axes:
                raise InputError(f"potential.axis = {term.axis!r}: the walk has {self.walk.axes} dimensions")
        if self.absorber:
            sides = [hi - lo + 1 for lo, hi in filter(None, self.absorber.bounds(3))]
            if not sides:
                raise InputError("absorber needs limits on at least one axis, such as x = [-100, 100]")
            if min(sides) <= 2 * self.absorber.width:
                raise InputError(
                    f"absorber.width = {self.absorber.width} leaves no room in a box {min(sides)} wide"
                )
