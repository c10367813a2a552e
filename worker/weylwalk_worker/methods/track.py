"""One frame on the device: its amplitudes, and the steps and observations that it takes."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise, product

import numpy as np

from weylwalk.model.dynamics.rules import Rule
from weylwalk.model.lattice import Cells, Grid
from weylwalk.model.layout import Family, Layout
from weylwalk.model.sampling import check_times
from weylwalk_worker.backends.arrays import Array
from weylwalk_worker.backends.stepping import Look
from weylwalk_worker.engine.kernel import on_kernel_axes
from weylwalk_worker.engine.program import COARSE, FINE, OWN
from weylwalk_worker.engine.ring import Frame
from weylwalk_worker.methods.base import DeviceBlock, Setting, flipped
from weylwalk_worker.methods.loading import Bound, Placed
from weylwalk_worker.methods.observation import Observer, Sitting
from weylwalk_worker.methods.tables import TableLayout


def _runs(start: int, count: int, length: int) -> Iterator[tuple[int, int]]:
    """`count` cells of a ring from `start` on, as one or two runs of (first, count)."""
    start %= length
    yield start, min(count, length - start)
    if start + count > length:
        yield 0, start + count - length


def placed_step(setting: Setting, frame: Frame, tables: TableLayout) -> Placed:
    # No step loses more than the whole norm. Two quanta resolve 2⁻⁷⁰ of that, over up to 2³² cells.
    norm = setting.initial_norm if setting.spec.dynamics.absorbers else 1
    unit = math.ldexp(1.5, math.frexp(norm)[1] + 1)
    corners = [setting.layout.parity(corner) for corner in frame.corners(np.arange(2))]
    numbers = {COARSE: unit, FINE: math.ldexp(unit, -20)} | dict(zip(OWN, frame.own or (), strict=False))
    return Placed(frame.step.program, tables, corners, numbers)


def rules_of_place(layout: Layout, family: Family) -> Iterator[tuple[Rule, Grid]]:
    """The rules that depend on place alone, and all the sites that their layers will meet."""
    last = range(max(0, layout.spec.t - 2), layout.spec.t)
    for rule, travel in layout.spec.dynamics.spread.before.items():
        if not rule.broken.depends & {"t", "density"}:
            grids = dict.fromkeys(grid for t in last for grid in layout.visited(family, t, travel))
            yield from ((rule, grid) for grid in grids)


def check_steps(setting: Setting, times: np.ndarray) -> None:
    """The rules that depend on t alone."""
    for rule in setting.spec.dynamics.spread.before:
        if rule.broken.depends == {"t"}:
            check_times(rule, setting.workshop.environment, times)


class Track:
    """It starts as zeros, at the setting's first time."""

    def __init__(self, setting: Setting, family: Family, frame: Frame) -> None:
        self._setting, self._family, self.frame, self.t = setting, family, frame, setting.t0
        for rule, grid in rules_of_place(setting.layout, family):
            if (own := frame.cropped(grid)).size:
                setting.workshop.check(rule, own)
        self._step = Bound(placed_step(setting, frame, setting.step_tables[frame.ring]), setting.workshop)
        self._stepper = setting.backend.stepping.stepper(self._step.loaded)
        self._observer = Observer(setting, family, frame.ring)

    def _wires(self, slot: int) -> Array:
        size = self._setting.spec.walk.size
        return self._stepper.array[slot * size : (slot + 1) * size]

    def _grids(self, t: int) -> list[Grid]:
        return [
            grid for grid in map(self.frame.cropped, self._setting.layout.grids(self._family, t)) if grid.size
        ]

    def looks(self, sittings: Sequence[Sitting]) -> list[Look]:
        """Their steps count from t = 0."""
        looks = []
        for sitting in sittings:
            for grid in self._grids(sitting.horizon):
                slot, shifts = self.frame.locate(grid, sitting.times)
                patch = self._observer.patch(sitting, grid)
                looks.append(Look(patch, slot * self._setting.spec.walk.size, sitting.times, shifts))
        return looks

    def launch(self, t: int, looks: Sequence[Look]) -> Array:
        """Step on to `t`, and return the tallies. A GPU may still be at work on them."""
        frame, before, self.t = self.frame, self.t, t
        course = self._step.course(frame.corner.tolist(), frame.step.drift, np.arange(before, t))
        extent = replace(frame.extent, cells=frame.extent.after(before))
        return self._stepper.advance(
            course, extent, [replace(look, steps=look.steps - before) for look in looks]
        )

    def losses(self, tallies: Array, times: np.ndarray) -> np.ndarray:
        """(step, absorber), from the tallies of the steps at those times. An alarm among them is raised."""
        if not tallies.size:
            return np.zeros((len(tallies), len(self._setting.spec.dynamics.absorbers)))
        sums = self._step.sums(self._setting.backend.to_host(tallies), times)
        return sums[:, 0::2] + sums[:, 1::2]

    def _view(self, slot: int, shift: Sequence[int], cells: Cells) -> Array:
        """A view of memory where the cells lie in one piece, and a copy where they go round the ring."""
        wires, axes = self._wires(slot), self._setting.spec.walk.axes
        spans = on_kernel_axes(cells[3 - axes :], slice(0, 1))
        runs = [
            list(_runs(span.start + start, span.stop - span.start, length))
            for span, start, length in zip(spans, shift, self._step.loaded.shape, strict=True)
        ]
        runs[0] = [
            run for first, n in runs[0] for run in _runs(self._stepper.first_plane + first, n, wires.shape[1])
        ]
        pieces = [[slice(first, first + n) for first, n in axis] for axis in runs]
        if all(len(axis) == 1 for axis in pieces):
            return flipped(wires[:, *(axis[0] for axis in pieces)], axes)
        out = self._setting.backend.xp.empty(
            (len(wires), *(span.stop - span.start for span in spans)), wires.dtype
        )
        places = [
            [slice(*ends) for ends in pairwise(accumulate((n for _, n in axis), initial=0))] for axis in runs
        ]
        for place, piece in zip(product(*places), product(*pieces), strict=True):
            out[:, *place] = wires[:, *piece]
        return flipped(out, axes)

    def block(self, grid: Grid) -> DeviceBlock:
        """The present amplitudes on some sites of one sublattice."""
        slot, shifts = self.frame.locate(grid, np.array([self.t]))
        return DeviceBlock(grid, partial(self._view, slot, shifts[0].tolist()))

    def blocks(self) -> list[DeviceBlock]:
        return list(map(self.block, self._grids(self.t)))

    def planes(self, grid: Grid) -> Iterator[tuple[slice, Array]]:
        """The planes across x that hold a grid, in runs: their place in it, and a view (c, x, ·, ·)."""
        slot, ((*shift,),) = self.frame.locate(grid, np.array([self.t]))
        wires, first_plane, done = self._wires(slot), self._stepper.first_plane, 0
        if len(grid.shape) == 1:
            wires, first_plane = wires[:, first_plane : first_plane + 1].transpose(0, 3, 1, 2), 0
        for cell, count in _runs(
            int(shift[2 if len(grid.shape) == 1 else 0]), grid.shape[0], self.frame.ring.shape[0]
        ):
            for first, n in _runs(first_plane + cell, count, wires.shape[1]):
                yield slice(done, done := done + n), wires[:, first : first + n]
