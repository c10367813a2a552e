"""What the methods share: their interface, their starting amplitudes, and blocks that live on a device."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, Protocol, cast

import numpy as np

from weylwalk.model.initial import Gaussian, PlaneWave, Point, Upload, Wave, unit_spinor
from weylwalk.model.job import Evolution
from weylwalk.model.lattice import Bounds, Cells, Grid, Reach, wrap
from weylwalk.model.layout import Layout
from weylwalk.model.packets import Packet
from weylwalk.model.state import Block, State, paste
from weylwalk_worker.backends import Array, Backend


def in3(values: Sequence[Any], filler: Any) -> tuple[Any, ...]:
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
    """ψ = factor · view(cells) on `grid`. The view is (component, x, y, z), valid until the next call."""

    grid: Grid
    view: Callable[[Cells], Array]
    factor: complex = 1

    @classmethod
    def of(cls, grid: Grid, array: Array, factor: complex = 1) -> "DeviceBlock":
        return cls(grid, lambda cells: array[:, *cells], factor)

    def on_host(self, backend: Backend) -> Block:
        def read(cells: Cells) -> np.ndarray:
            tile = backend.to_host(self.view(in3(cells, slice(0, 1))))
            tile = tile.reshape(len(tile), *tile.shape[4 - len(cells) :])
            return tile if self.factor == 1 else tile * self.factor

        return Block(self.grid, read)


class Evolver(Protocol):
    """One family of sublattices under one method."""

    def advance(self, t: int) -> Sequence[float]:
        """Move on to time `t`, and return the probability absorbed in each step, if any is."""

    def blocks(self, window: Bounds | None) -> list[DeviceBlock]:
        """The present state, at least inside `window`."""


@dataclass(frozen=True)
class Setting:
    """What a method starts from. `resumed` replaces the initial state. `pulse` may raise, to stop it."""

    spec: Evolution
    layout: Layout
    backend: Backend
    inputs: Mapping[str, State]
    resumed: State | None = None
    pulse: Callable[[], None] = lambda: None
    planes: Any = None
    """Where `pathsum` keeps tables, as an `exact.table.PlaneCache`."""

    @property
    def t0(self) -> int:
        return self.resumed.t if self.resumed else 0

    @property
    def point(self) -> tuple[tuple[int, ...], np.ndarray] | None:
        """The site and spinor of a point source."""
        if not isinstance(self.spec.initial, Point) or self.resumed:
            return None
        return self.spec.start or (), unit_spinor(self.spec.initial.spinor, self.spec.walk.components)

    def source(self) -> tuple[Reach, ...] | None:
        """On a torus, where the initial state lies."""
        initial = self.spec.initial
        return self.inputs[initial.id].reach if isinstance(initial, Upload) else self.layout.source()

    def factors(self, grid: Grid) -> list[np.ndarray]:
        """For a state that `is_product`: the spinor and the profiles, per axis, that make it on `grid`."""
        spec = self.spec
        if isinstance(spec.initial, Wave):
            return Packet(spec.initial, spec.walk, spec.period).factors(grid)
        site = np.array(spec.start)
        site = wrap(site, np.array(spec.period)) if spec.period else site
        spinor = unit_spinor(cast(Point, spec.initial).spinor, spec.walk.components)
        return [spinor, *((grid.coordinates(axis) == x).astype(float) for axis, x in enumerate(site))]

    def _paste(self, state: State, target: np.ndarray, grid: Grid) -> None:
        n, count = grid.shape[0], min(self.backend.width, grid.shape[0], 1 + grid.size // 2**18)

        def part(i: int) -> None:
            cells = (slice(n * i // count, n * (i + 1) // count), *(slice(0, m) for m in grid.shape[1:]))
            paste(state, target[:, *cells], grid.part(cells), self.spec.period)

        self.backend.each(part, range(count))

    def fill(self, target: Array, grid: Grid) -> None:
        """Write the starting amplitudes on `grid` into the zeros of `target`."""
        spec = self.spec

        def write(array: np.ndarray) -> None:
            array = array.squeeze(tuple(range(1, 4 - spec.walk.axes)))
            if self.resumed:
                self._paste(self.resumed, array, grid)
            elif self.point:
                site, spinor = self.point
                ones = (1,) * len(site)
                block = Block.of(Grid(site, ones, ones), spinor.reshape(-1, *ones))
                paste(State((block,), len(site), len(spinor)), array, grid, spec.period)
            elif isinstance(spec.initial, Wave):
                packet = Packet(spec.initial, spec.walk, spec.period)
                # Inside `each`, BLAS keeps to one thread, and leaves the others to the packet.
                self.backend.each(partial(packet.fill, array, grid), [self.backend.width])
            elif isinstance(spec.initial, Upload):
                self._paste(self.inputs[spec.initial.id], array, grid)

        if grid.size:
            self.backend.fill(target, write)


def rolled(xp: Any, array: Array, shape: Sequence[int], shifts: Sequence[int]) -> Callable[[Cells], Array]:
    """A view whose cell i is the cell (i + shift) mod n of `array`."""

    def view(cells: Cells) -> Array:
        out = xp.empty((len(array), *(c.stop - c.start for c in cells)), array.dtype)
        axes = []
        for c, n, shift in zip(cells, shape, shifts, strict=True):
            start, count = (c.start + shift) % n, c.stop - c.start
            head = min(count, n - start)
            axes.append(
                [(slice(0, head), slice(start, start + head)), (slice(head, count), slice(0, count - head))]
            )
        for pieces in product(*axes):
            out[:, *(piece[0] for piece in pieces)] = array[:, *(piece[1] for piece in pieces)]
        return out

    return view
