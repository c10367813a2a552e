"""Stepping: any walk, by the kernel that the engine compiles for it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise, product

import numpy as np

from weylwalk.model.dynamics.rules import Rule
from weylwalk.model.inputs import Upload
from weylwalk.model.lattice import Bounds, Cells, Grid
from weylwalk.model.layout import Family, Layout
from weylwalk.model.sampling import check_times
from weylwalk_worker.backends.arrays import Array
from weylwalk_worker.backends.stepping import Look
from weylwalk_worker.engine.kernel import on_kernel_axes
from weylwalk_worker.engine.program import COARSE, FINE
from weylwalk_worker.engine.ring import Frame
from weylwalk_worker.methods.base import DeviceBlock, Setting, flipped
from weylwalk_worker.methods.evolver import Evolver
from weylwalk_worker.methods.loading import Bound, Placed
from weylwalk_worker.methods.observation import Sitting
from weylwalk_worker.methods.tables import TableLayout


def _runs(start: int, count: int, length: int) -> Iterator[tuple[int, int]]:
    """`count` cells of a ring from `start` on, as one or two runs of (first, count)."""
    start %= length
    yield start, min(count, length - start)
    if start + count > length:
        yield 0, start + count - length


def placed_step(setting: Setting, frame: Frame, tables: TableLayout) -> Placed:
    # No step loses more than the whole norm. Two quanta resolve 2⁻⁷⁰ of that, over up to 2³² cells.
    spec = setting.spec
    norm = (
        setting.inputs[spec.initial.id].norm()
        if spec.dynamics.absorbers and isinstance(spec.initial, Upload)
        else 1
    )
    unit = math.ldexp(1.5, math.frexp(norm)[1] + 1)
    corners = [setting.layout.parity(corner) for corner in frame.corners(np.arange(2))]
    return Placed(frame.step.program, tables, corners, {COARSE: unit, FINE: math.ldexp(unit, -20)})


def rules_of_place(layout: Layout, family: Family) -> Iterator[tuple[Rule, Grid]]:
    """The rules that depend on place alone, and all the sites that their layers will meet."""
    last = range(max(0, layout.spec.t - 2), layout.spec.t)
    for rule, travel in layout.spec.dynamics.spread.before.items():
        if not rule.broken.depends & {"t", "density"}:
            grids = dict.fromkeys(grid for t in last for grid in layout.visited(family, t, travel))
            yield from ((rule, grid) for grid in grids)


class Steps(Evolver):
    gradual = True

    def __init__(self, setting: Setting, family: Family) -> None:
        super().__init__(setting, family)
        self._frame = frame = Frame(setting.layout, family)
        for rule, grid in rules_of_place(setting.layout, family):
            setting.workshop.check(rule, grid)
        self._step = Bound(placed_step(setting, frame, setting.step_tables[frame.ring]), setting.workshop)
        self._stepper = setting.backend.stepping.stepper(self._step.loaded)
        for slot, grid in enumerate(frame.held(self._t)):
            cells = map(slice, on_kernel_axes(grid.shape, 1))
            setting.fill(flipped(self._wires(slot)[:, *cells], len(grid.shape)), grid, frame.ring.lengths)

    def _wires(self, slot: int) -> Array:
        size = self._setting.spec.walk.size
        return self._stepper.array[slot * size : (slot + 1) * size]

    def _looks(self, sitting: Sitting) -> Iterator[Look]:
        for grid in self._setting.layout.grids(self._family, sitting.horizon):
            if grid.size:
                slot, shifts = self._frame.locate(grid, sitting.times)
                patch = self._observer.patch(sitting, grid)
                yield Look(patch, slot * self._setting.spec.walk.size, sitting.times - self._t, shifts)

    def advance(self, t: int, sittings: Sequence[Sitting]) -> np.ndarray:
        setting, frame, times = self._setting, self._frame, np.arange(self._t, t)
        for rule in setting.spec.dynamics.spread.before:
            if rule.broken.depends == {"t"}:
                check_times(rule, setting.workshop.environment, times)
        looks = [look for sitting in sittings for look in self._looks(sitting)]
        course = self._step.course(frame.corner.tolist(), frame.step.drift, times)
        tallies = self._stepper.advance(
            course, replace(frame.extent, cells=frame.extent.after(self._t)), looks
        )
        self._t = t
        if not tallies.size:
            return np.zeros((len(tallies), len(setting.spec.dynamics.absorbers)))
        sums = self._step.sums(setting.backend.to_host(tallies), times)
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

    def blocks(self, window: Bounds | None) -> list[DeviceBlock]:
        grids = [grid for grid in self._setting.layout.grids(self._family, self._t) if grid.size]
        found = [self._frame.locate(grid, np.array([self._t])) for grid in grids]
        return [
            DeviceBlock(grid, partial(self._view, slot, shifts[0].tolist()))
            for grid, (slot, shifts) in zip(grids, found, strict=True)
        ]
