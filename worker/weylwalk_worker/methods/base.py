"""What the methods share: their interface, their starting amplitudes, and blocks that live on a device."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeVar, cast

import numpy as np

from weylwalk.analysis.moments import SMALL_NORM, density_scale_for
from weylwalk.model.initial import Formula, Gaussian, PlaneWave, Point, Wave, unit_spinor
from weylwalk.model.inputs import Upload
from weylwalk.model.job import Evolution
from weylwalk.model.lattice import Cells, Grid, Period, Reach, wrap
from weylwalk.model.layout import Family, Layout
from weylwalk.model.state import Block, State, paste, squared_norm
from weylwalk.model.torus import lines_of, reach_of
from weylwalk_worker.backends.arrays import Array
from weylwalk_worker.backends.interface import Backend
from weylwalk_worker.backends.team import ALONE, Team
from weylwalk_worker.engine.ring import Frame, Ring
from weylwalk_worker.engine.slabs import Cuts, Slab
from weylwalk_worker.exact.table import PlaneCache
from weylwalk_worker.methods.tables import TableLayout, Workshop

T = TypeVar("T")


def in3(values: Sequence[T], filler: T) -> tuple[T, ...]:
    """Per-axis values with leading axes added, up to three."""
    return (*[filler] * (3 - len(values)), *values)


def whole(shape: Sequence[int]) -> Cells:
    return in3([slice(0, n) for n in shape], slice(0, 1))


def along(span: slice, axis: int) -> Cells:
    """`span` of one axis, and all of the other two."""
    return tuple(span if a == axis else slice(None) for a in range(3))


def is_product(spec: Evolution) -> bool:
    """Whether the initial state is a spinor times one function of each coordinate."""
    initial = spec.initial
    return isinstance(initial, Point | PlaneWave) or (isinstance(initial, Gaussian) and not initial.band)


@dataclass(frozen=True)
class DeviceBlock:
    """ψ on `grid`. A view is (component, x, y, z), and is valid until the next call."""

    grid: Grid
    view: Callable[[Cells], Array]

    @classmethod
    def of(cls, grid: Grid, array: Array) -> "DeviceBlock":
        return cls(grid, lambda cells: array[:, *cells])

    def on_host(self, backend: Backend) -> Block:
        def read(cells: Cells) -> np.ndarray:
            tile = backend.to_host(self.view(in3(cells, slice(0, 1))))
            return tile.reshape(len(tile), *tile.shape[4 - len(cells) :])

        return Block(self.grid, read)


def flipped(array: Array, dimension: int) -> Array:
    """Between (component, x, y, z) with leading axes of length 1, and the same with a kernel's axes."""
    return array.transpose(0, 2, 1, 3) if dimension == 2 else array


@dataclass(frozen=True)
class Setting:
    """What a method starts from. `resumed` replaces the initial state. `pulse` may raise, to stop it."""

    spec: Evolution
    layout: Layout
    backend: Backend
    inputs: Mapping[str, State]
    resumed: State | None = None
    pulse: Callable[[], None] = lambda: None
    planes: PlaneCache | None = None
    """Where `pathsum` keeps tables."""
    team: Team = ALONE

    @cached_property
    def workshop(self) -> Workshop:
        return Workshop(self.backend, self.spec.environment(self.inputs), self.spec.dtype, self.pulse)

    @cached_property
    def cuts(self) -> dict[Family, Cuts]:
        return {family: Cuts(self.layout, family, self.backend.name) for family in self.layout.families}

    @cached_property
    def slabs(self) -> dict[Family, list[Slab]]:
        """This rank's."""
        return {family: cuts.slabs(self.team.rank, self.t0) for family, cuts in self.cuts.items()}

    @cached_property
    def step_tables(self) -> dict[Ring, TableLayout]:
        frames = [Frame(self.layout, family) for family in self.layout.families]
        if self.team.size > 1:
            frames = [slab for slabs in self.slabs.values() for slab in slabs]
        return TableLayout.of_steps(frames, self.backend.stepping.padding)

    @cached_property
    def given(self) -> State | None:
        """The initial state, if it is an upload or a formula."""
        spec = self.spec
        if isinstance(spec.initial, Formula):
            state = spec.formula_state(spec.initial).state(self.workshop.environment)
            return (
                replace(state, reach=reach_of(state, lines_of(state), spec.period)) if spec.period else state
            )
        return self.inputs[spec.initial.id] if isinstance(spec.initial, Upload) else None

    @cached_property
    def initial_norm(self) -> float:
        """Σ|ψ|² at t = 0. Only an upload is not normalised, and its norm takes a pass over it."""
        initial = self.spec.initial
        return self.inputs[initial.id].norm() if isinstance(initial, Upload) else 1.0

    @cached_property
    def density_scale(self) -> float:
        """What observations multiply the density by before they square it, so that it does not underflow.

        It is 1, and costs nothing, unless the job absorbs or starts with a tiny norm. Single precision needs
        none, since its amplitudes underflow first.
        """
        spec = self.spec
        if spec.precision == "double" and (spec.dynamics.absorbers or self._starts_small()):
            return density_scale_for(self.initial_norm)
        return 1.0

    def _starts_small(self) -> bool:
        """Whether the initial norm is tiny. This reads only as much of an upload as shows that it is not."""
        initial = self.spec.initial
        if not isinstance(initial, Upload):
            return False
        blocks = self.inputs[initial.id].blocks
        pieces = (block.read(cells) for block in blocks for cells in block.pieces())
        return all(squared_norm(piece) < SMALL_NORM for piece in pieces)

    @property
    def t0(self) -> int:
        return self.resumed.t if self.resumed else 0

    @property
    def point(self) -> tuple[tuple[int, ...], np.ndarray] | None:
        """The site and spinor of a point source."""
        if not isinstance(self.spec.initial, Point) or self.resumed:
            return None
        return self.spec.start or (), unit_spinor(self.spec.initial.spinor, self.spec.walk.size)

    def source(self) -> tuple[Reach, ...] | None:
        """On a torus, where the initial state lies."""
        return self.given.reach if self.given else self.layout.source()

    def factors(self, grid: Grid) -> list[np.ndarray]:
        """For a state that `is_product`: the spinor and the profiles, per axis, that make it on `grid`."""
        spec = self.spec
        if isinstance(spec.initial, Wave):
            return spec.packet(spec.initial).factors(grid)
        site = np.array(spec.start)
        site = wrap(site, np.array(spec.period)) if spec.period else site
        spinor = unit_spinor(cast(Point, spec.initial).spinor, spec.walk.size)
        return [spinor, *((grid.coordinates(axis) == x).astype(float) for axis, x in enumerate(site))]

    def _paste(self, state: State, target: np.ndarray, grid: Grid, period: Period) -> None:
        n, count = grid.shape[0], min(self.backend.width, grid.shape[0], 1 + grid.size // 2**18)

        def part(i: int) -> None:
            cells = (slice(n * i // count, n * (i + 1) // count), *(slice(0, m) for m in grid.shape[1:]))
            paste(state, target[:, *cells], grid.part(cells), period)

        self.backend.each(part, range(count))

    def write(self, array: np.ndarray, grid: Grid, ring: Period = None) -> None:
        """Write the starting amplitudes on `grid` into the zeros of an array on the host.

        Resumed ones go round the `ring`.
        """
        spec = self.spec
        if self.resumed:
            self._paste(self.resumed, array, grid, ring)
        elif self.point:
            site, spinor = self.point
            ones = (1,) * len(site)
            block = Block.of(Grid(site, ones, ones), spinor.reshape(-1, *ones))
            paste(State((block,), len(site), len(spinor)), array, grid, spec.period)
        elif isinstance(spec.initial, Wave):
            packet = spec.packet(spec.initial)
            # Inside `each`, BLAS keeps to one thread, and leaves the others to the packet.
            self.backend.each(partial(packet.fill, array, grid), [self.backend.width])
        elif self.given:
            self._paste(self.given, array, grid, spec.period)

    def fill(self, target: Array, grid: Grid, ring: Period = None) -> None:
        """The same on the device, where `target` has three axes of space."""
        spare = tuple(range(1, 4 - self.spec.walk.axes))
        if grid.size:
            self.backend.fill(target, lambda array: self.write(array.squeeze(spare), grid, ring))
