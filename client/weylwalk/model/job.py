"""The specification of an evolution: the keys of a job file."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Annotated, Self

from pydantic import Field, model_validator

from weylwalk.errors import InputError
from weylwalk.model import packets
from weylwalk.model.coefficients import MAX_TABLE_T, table_cost_text
from weylwalk.model.dynamics.lowering import Lowering
from weylwalk.model.dynamics.step import Dynamics, Measure
from weylwalk.model.ensemble import Ensemble
from weylwalk.model.environment import Environment
from weylwalk.model.family import NO_TABLE, ClosedWalk, exact_mass
from weylwalk.model.fields import (
    AXES,
    ONE_OR_MORE,
    Frozen,
    Term,
    Terms,
    VaryingReal,
    Whole,
    require_length,
)
from weylwalk.model.formula_state import FormulaState
from weylwalk.model.formulas.scope import blaming, reading_with
from weylwalk.model.initial import Formula, Gaussian, Initial, PlaneWave, Point, Wave
from weylwalk.model.inputs import File, Held, Input, Upload
from weylwalk.model.lattice import Bounds, Box, Lattice, Period
from weylwalk.model.layers import for_each_component
from weylwalk.model.parameters import Names
from weylwalk.model.schedule import Scheduled
from weylwalk.model.series import SeriesName
from weylwalk.model.state import State
from weylwalk.model.terms import Absorber, Disorder, Linear, Potentials, Step, ending_of
from weylwalk.model.walks import Coined, Custom, Dirac, Layers, Walk, Weyl

MAX_MEASURES = 64
MAX_RANKS = 4096


class Evolution(Scheduled):
    initial: Initial
    walk: Walk = Field(default_factory=Weyl)
    lattice: Lattice = Field(default_factory=Lattice)
    region: Box | None = None
    potential: Potentials = ()
    nonlinearity: VaryingReal = 0.0
    absorber: Absorber | None = None
    seed: Annotated[Whole, Field(ge=0)] | None = None
    realisation: Annotated[Whole, Field(ge=0)] | None = None
    ensemble: Ensemble | None = None
    ranks: Annotated[Whole, Field(ge=1, le=MAX_RANKS)] | None = None
    vector_potential: Annotated[tuple[Term, ...], ONE_OR_MORE] | None = None
    measure: Annotated[dict[SeriesName, Terms], Field(max_length=MAX_MEASURES)] | None = None

    @classmethod
    def inner_tables(cls) -> Mapping[str, Sequence[type[Frozen]]]:
        return {
            "absorber": [Absorber],
            "region": [Box],
            "potential": [Linear, Step, Disorder],
            "initial": [Point, Gaussian, File],
            "walk": [Dirac, Coined, Custom, Layers],
            "lattice": [Lattice],
            "ensemble": [Ensemble],
        }

    @property
    def period(self) -> Period:
        return self.lattice.period

    @property
    def window(self) -> Bounds | None:
        bounds = self.region.bounds(self.walk.axes) if self.region else ()
        return bounds if any(bounds) else None

    @property
    def slabs(self) -> int:
        """One for each rank."""
        return self.ranks or 1

    @property
    def members(self) -> int:
        return self.ensemble.size if self.ensemble else 1

    @property
    def names(self) -> Names:
        return Names.model_construct(**{key: getattr(self, key) for key in Names.model_fields})

    @cached_property
    def dynamics(self) -> Dynamics:
        scope, size = self.names.scope(self.walk.axes), self.walk.size
        lowering = Lowering(scope, self.vector_potential, periodic=bool(self.period))
        walk = tuple(self.walk.operations(lowering))
        ending = ending_of(self.potential, self.nonlinearity, self.absorber, size, lowering)
        measures = tuple(
            Measure(name, *for_each_component(f"measure.{name}", terms, size, lowering.real))
            for name, terms in (self.measure or {}).items()
        )
        return Dynamics(scope, size, walk, ending, measures)

    @property
    def free(self) -> bool:
        """Whether the step is linear, unitary, and the same at every site and time."""
        return self.dynamics.uniform

    @property
    def weyl_sign(self) -> int:
        """±1 for the free Weyl walk in 3+1, which has closed forms, and 0 for any other."""
        plain = self.free and self.walk.axes == 3 and not self.vector_potential
        return self.walk.sign if isinstance(self.walk, Weyl) and plain else 0

    @property
    def closed_walk(self) -> ClosedWalk | None:
        """For another free Weyl or Dirac walk. Its mass is the shortest decimal that gives that double."""
        walk, scope = self.walk, self.dynamics.scope
        if not isinstance(walk, Weyl | Dirac) or not self.free or self.vector_potential or self.weyl_sign:
            return None
        mass = scope.constant(scope.formula("walk.mass", walk.mass)).real if isinstance(walk, Dirac) else 0
        with suppress(ValueError):
            return ClosedWalk(walk.kind, walk.axes, walk.chirality, exact_mass(mass))
        return None

    @property
    def observation_times(self) -> list[int]:
        """A job that absorbs or measures always has a series, so that those numbers are on record."""
        wanted = self.dynamics.absorbers or self.measure
        every = self.observe_every or (max(1, self.t // 100) if wanted else 0)
        return [*range(0, self.t, every), self.t] if every else []

    @property
    def inputs(self) -> dict[str, Input]:
        """The parts that hold a value for each site, by their keys."""
        parts: dict[str, object] = {"initial": self.initial}
        parts |= {f"potential[{n}]": term for n, term in enumerate(self.potential)}
        parts |= {f"parameters.{name}": value for name, value in (self.parameters or {}).items()}
        return {key: part for key, part in parts.items() if isinstance(part, Input)}

    @property
    def uploads(self) -> dict[str, str]:
        """The id of each input that is in the store, by its key."""
        return {key: part.id for key, part in self.inputs.items() if isinstance(part, Upload)}

    def with_inputs(self, inputs: Mapping[str, Input]) -> "Evolution":
        """The same job, with other parts under some of the keys of `inputs`."""
        named = {name: inputs.get(f"parameters.{name}", own) for name, own in (self.parameters or {}).items()}
        changed = self.model_copy(
            update={
                "initial": inputs.get("initial", self.initial),
                "potential": tuple(
                    inputs.get(f"potential[{n}]", own) for n, own in enumerate(self.potential)
                ),
                "parameters": named or self.parameters,
            }
        )
        changed._check_initial()
        return changed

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
        self._check_terms()
        self._check_names()
        self._check_initial()
        if self.ensemble and self.slabs > 1:
            raise InputError(
                "ranks divides one state: an ensemble needs none, since all workers share its members"
            )
        if reason := self.obstacle(self.method):
            raise InputError(f'method = "{self.method}" does not apply: {reason}; use "auto"')
        return self

    def obstacle(self, method: str) -> str | None:
        """Why `method` cannot run this job, if it cannot."""
        if method in ("spectral", "pathsum") and self.ensemble:
            return "the members of an ensemble step"
        if method in ("spectral", "pathsum") and self.slabs > 1:
            return "a state on several ranks steps"
        if method in ("spectral", "pathsum") and not self.free:
            if self.nonlinearity:
                return "the nonlinear phase has no propagator"
            if self.potential or self.absorber:
                return f"{'a potential' if self.potential else 'an absorber'} breaks translation invariance"
            return "the walk absorbs, or is not the same at every site and time"
        if method == "pathsum" and not self.weyl_sign:
            return self.closed_walk.table_obstacle(self.t) if self.closed_walk else NO_TABLE
        if method == "pathsum" and self.t > MAX_TABLE_T:
            return f"t = {self.t} is past the limit of {MAX_TABLE_T} for tables ({table_cost_text(self.t)})"
        return None

    def _check_lattice(self) -> None:
        dimension = self.walk.axes
        require_length("lattice.period", self.period, dimension, "axis")
        if self.period and self.walk.body_centred and any(p % 2 for p in self.period):
            raise InputError(
                f"lattice.period = {list(self.period)} has an odd entry: "
                f"the {self.walk.kind} walk needs even periods"
            )
        require_length("vector_potential", self.vector_potential, dimension, "axis")
        source = self.initial if isinstance(self.initial, Formula) else None
        for name, box in (("region", self.region), ("absorber", self.absorber), ("initial", source)):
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
        if isinstance(initial, File | Held):
            return
        if isinstance(initial, Upload):
            if not initial.grids:
                raise InputError("the initial state is zero everywhere")
            for grid in initial.grids:
                self.require_site("a site of the initial state", grid.origin)
                if not len(grid.spacing) == len(grid.shape) == dimension or not {*grid.spacing} <= {1, 2}:
                    raise InputError(f"the initial state has an invalid block: {grid}")
            return
        require_length("initial.spinor", initial.spinor, self.walk.size, "component of the walk")
        if isinstance(initial, Formula):
            self.formula_state(initial)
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
            self.packet(initial)

    def packet(self, wave: Wave, member: int = 0) -> packets.Packet:
        """The packets of all the members of an ensemble lie on the same sites."""
        if not self.ensemble:
            return packets.Packet(wave, self.walk, self.period, self.dynamics.scope)
        with reading_with(scope := self.names.member(member).scope(self.walk.axes)), blaming("initial"):
            wave = type(wave).parse(wave.plain())
        return packets.Packet(wave, self.walk, self.period, scope)

    def member(self, index: int) -> "Evolution":
        """One member of the ensemble, as a job of its own. Its inputs must be uploads."""
        keys = self.model_dump(mode="json", exclude_none=True, exclude={"ensemble"})
        return Evolution.parse(keys | self.names.member(index).plain() | {"method": "step"})

    def formula_state(self, initial: Formula) -> FormulaState:
        return FormulaState(initial, self.walk, self.period, self.dynamics.scope)

    def environment(self, inputs: Mapping[str, State]) -> Environment:
        """For its formulas, given the uploads by their ids."""
        arrays = {key: inputs[upload] for key, upload in self.uploads.items()}
        return Environment(self.walk.axes, self.dynamics.scope.numbers, arrays, self.period)

    def _check_names(self) -> None:
        names = [name.lower() for name in (*self.dynamics.absorbers, *(self.measure or ()))]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(
                f"the series would have two variables named {repeated[0]!r}, whatever their case"
            )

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
