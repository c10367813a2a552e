"""Stepping and observing on a GPU: memory and launch geometry. Nothing here waits for the device."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from weylwalk.model.formulas.evaluation import Leaves
from weylwalk.model.formulas.graph import Expr
from weylwalk_worker.backends.arrays import Array
from weylwalk_worker.backends.cuda.launcher import THREADS, Launcher, pitches
from weylwalk_worker.backends.cuda.stepping.emitter import source, table_source
from weylwalk_worker.backends.cuda.stepping.tiling import BLOCK, choose_tiling, slab_planes, spare_planes
from weylwalk_worker.backends.stepping import Course, Loaded, Look, Patch, T
from weylwalk_worker.engine.ring import Extent

LARGE = 2**30
"""With this many elements in an array, indices take 64 bits."""
SLAB_SITES = 2**23
"""The density of a patch is held for at most this many sites at once."""


class _Module:
    """A loaded kernel, compiled for the size of one array, and a course for it on the device."""

    def __init__(self, launcher: Launcher, loaded: Loaded, array: Array, course: Course) -> None:
        self._launcher, self._loaded = launcher, loaded
        self.tiling = choose_tiling(loaded.kernel, loaded.dtype)
        span = sum(n * pitch for n, pitch in zip(array.shape, (*pitches(array), 1), strict=True))
        large = max(span, *loaded.shape, *(table.size for table in loaded.tables)) >= LARGE
        self._text, self._index = source(loaded.kernel, loaded.dtype, large), np.int64 if large else np.int32
        self._course = launcher.up(course.itinerary, course.per_step)

    def launch(
        self,
        name: str,
        row: int,
        tallies: Array,
        planes: range,
        box: Sequence[int],
        *,
        arrays: Sequence[Array],
        sizes: Sequence[int],
    ) -> None:
        """Over `planes` of a `box` of (rows, cells), for the rows of the course from `row`, one for each of
        `tallies`.
        """
        launcher, loaded, steps = self._launcher, self._loaded, len(tallies)
        tiles_y, tiles_z = (-(-n // useful) for n, useful in zip(box, self.tiling.useful(steps), strict=True))
        # Enough blocks to fill the device, unless their runs would be mostly halo.
        runs = min(max(1, launcher.max_blocks // (tiles_y * tiles_z)), len(planes))
        run = max(-(-len(planes) // runs), 6 * steps * self.tiling.kernel.reach[0])
        grid = (tiles_y * tiles_z, -(-len(planes) // run))
        shares = launcher.xp.empty(tallies.size * math.prod(grid) + 1)
        data = (*loaded.numbers, *loaded.tables, *(rows[row:] for rows in self._course), shares)
        indices = map(self._index, (*sizes, planes.start, planes.stop, run, tiles_z, steps))
        launcher.runtime.kernel(self._text, name)(grid, (BLOCK,), (arrays[0], *data, *arrays[1:], *indices))
        if tallies.size:
            arguments = (tallies, shares, np.int64(math.prod(grid)))
            launcher.runtime.kernel(self._text, "collect")((tallies.size, 1), (BLOCK,), arguments)


@dataclass(frozen=True)
class _View:
    """Where a patch lies in an array: `Source` in filter.cuh, and the cell at which the patch starts."""

    array: Array
    first_plane: int
    ring: Sequence[int]
    extent: Sequence[int]
    shift: Sequence[int]


def _observe(xp: Array, module: _Module, patch: Patch, row: int, view: _View) -> None:
    planes, *box = patch.shape
    sizes = (*patch.probe.shape, *pitches(view.array), view.array.shape[1], view.first_plane)
    sizes += (*view.ring, *view.extent, *view.shift, *box)
    thickness = max(1, SLAB_SITES // math.prod(box))
    for first in range(0, planes, thickness):
        slab = range(first, min(planes, first + thickness))
        xz = patch.xz[row, first : slab.stop]
        density = xz if patch.xy is None else xp.empty((len(slab), *box))
        module.launch(
            "observe", row, patch.tallies[row : row + 1], slab, box, arrays=(view.array, density), sizes=sizes
        )
        if patch.xy is not None and patch.yz is not None:
            xz[...], patch.xy[row, first : slab.stop] = density.sum(axis=1), density.sum(axis=2)
            patch.yz[row] += density.sum(axis=0)


class CudaStepper:
    def __init__(self, launcher: Launcher, step: Loaded) -> None:
        self._launcher, self._step, self.first_plane = launcher, step, 0
        self._slab = slab_planes(step.kernel, step.shape, step.dtype)
        self._spare = spare_planes(step.kernel, step.shape, step.dtype)
        self.array = launcher.xp.zeros(
            (step.kernel.wires, step.shape[0] + self._spare, *step.shape[1:]), step.dtype
        )

    def _sweep(
        self, module: _Module, row: int, tallies: Array, old: Sequence[int], new: Sequence[int]
    ) -> None:
        planes = self.array.shape[1]
        to_plane = (self.first_plane - self._spare) % planes
        sizes = (*self._step.shape, planes, self.first_plane, *old, to_plane, *new[1:])
        for first in range(0, new[0], self._slab):
            slab = range(first, min(new[0], first + self._slab))
            module.launch("sweep", row, tallies, slab, new[1:], arrays=(self.array,), sizes=sizes)
        self.first_plane = to_plane

    def advance(self, course: Course, extent: Extent, looks: Sequence[Look]) -> Array:
        launcher, step, done = self._launcher, self._step, 0
        module = _Module(launcher, step, self.array, course)
        tallies = launcher.xp.zeros((len(course.itinerary), len(step.kernel.tallies)))
        boxes = np.minimum(extent.after(np.arange(len(tallies) + 1)), step.shape).tolist()
        due: dict[int, list[tuple[_Module, Look, int]]] = {len(tallies): []}
        for look in looks:
            probe = _Module(launcher, look.patch.probe, self.array, look.patch.course)
            for row, stop in enumerate(look.steps.tolist()):
                due.setdefault(stop, []).append((probe, look, row))
        for stop, observations in sorted(due.items()):
            while done < stop:
                end = min(stop, done + module.tiling.depth)
                self._sweep(module, done, tallies[done:end], boxes[done], boxes[end])
                done = end
            for probe, look, row in observations:
                view = _View(
                    self.array[look.wire :], self.first_plane, step.shape, boxes[stop], look.shifts[row]
                )
                _observe(launcher.xp, probe, look.patch, row, view)
        return tallies


class CudaStepping:
    padding = 0

    def __init__(self, launcher: Launcher) -> None:
        self._launcher = launcher

    def tabulate(self, formulas: Sequence[Expr], leaves: Leaves, shape: tuple[int, ...]) -> list[Array]:
        text, needed = table_source(formulas)
        values = [
            np.array(leaves[leaf.detail] if leaf.literal is None else leaf.literal, float, order="C")
            for leaf in needed
        ]
        members, planes, rows, cells = whole = (1, 1, 1, *shape)[-4:]
        steps = [np.array(np.broadcast_to(value, whole).strides) // 8 for value in values]
        places = np.column_stack([np.cumsum([0, *(value.size for value in values[:-1])]), steps])
        inputs = self._launcher.up(np.concatenate([value.ravel() for value in values]), places)
        results, grid = (
            self._launcher.xp.empty((len(formulas), *shape)),
            (members * planes * rows, -(-cells // THREADS)),
        )
        self._launcher.runtime.kernel(text, "tabulate")(
            grid, (THREADS,), (results, *inputs, *map(np.int32, (planes, rows, cells)))
        )
        return list(results)

    def stepper(self, step: Loaded) -> CudaStepper:
        return CudaStepper(self._launcher, step)

    def side_by_side(self, tasks: Sequence[Callable[[], T]]) -> list[T]:
        return [task() for task in tasks]

    def look(self, patch: Patch, array: Array) -> None:
        module = _Module(self._launcher, patch.probe, array, patch.course)
        _observe(self._launcher.xp, module, patch, 0, _View(array, 0, patch.shape, patch.shape, (0, 0, 0)))
