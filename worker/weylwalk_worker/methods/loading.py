"""Giving a program its numbers, and building its tables on the device."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from weylwalk.model.dynamics.rules import Rule
from weylwalk.model.environment import Environment, only_along
from weylwalk.model.formulas.evaluation import evaluate
from weylwalk.model.formulas.graph import Expr
from weylwalk.model.lattice import Cells, Grid, tile_shape, tiles
from weylwalk.model.sampling import breach
from weylwalk_worker.backends.arrays import Array
from weylwalk_worker.backends.interface import Backend
from weylwalk_worker.backends.stepping import Course, Loaded
from weylwalk_worker.engine.kernel import KERNEL_AXES, on_kernel_axes
from weylwalk_worker.engine.leaves import Origin, Table, axes_of
from weylwalk_worker.engine.program import Program, ring_parameters
from weylwalk_worker.engine.ring import Ring

SHORT_LINE = 2**16
"""A table along one axis that is no longer than this is not worth a kernel: the host works it out."""
_TILE_SITES = {"cpu": 2**15, "gpu": 2**20}


@dataclass(frozen=True)
class Workshop:
    """Evaluates formulas of place on a device. `pulse` may raise, to stop it."""

    backend: Backend
    environment: Environment
    dtype: np.dtype
    pulse: Callable[[], None]

    def values(self, formulas: Sequence[Expr], grid: Grid) -> Iterator[tuple[Cells, list[Array]]]:
        short = sum(n > 1 for n in grid.shape) <= 1 and grid.size <= SHORT_LINE
        for cells in tiles(grid.shape, tile_shape(grid.shape, _TILE_SITES[self.backend.name])):
            self.pulse()
            part = grid.part(cells)
            leaves = self.environment.on(part, formulas)
            if short:
                found = (np.array(np.broadcast_to(value, part.shape)) for value in evaluate(formulas, leaves))
                yield cells, list(map(self.backend.xp.asarray, found))
            else:
                yield cells, self.backend.stepping.tabulate(formulas, leaves, part.shape)

    def check(self, rule: Rule, grid: Grid) -> None:
        """A rule that depends on place alone, at every site of the grid."""
        grid = only_along(grid, rule.broken.depends)
        for cells, (broken,) in self.values([rule.broken], grid):
            if len(faults := self.backend.xp.argwhere(broken)):
                site = self.backend.to_host(faults[0]) * grid.spacing + grid.part(cells).origin
                raise breach(rule, self.environment, site.tolist(), None)


class TableLayout:
    """Where each table lies. It has one copy for each sublattice that it is read on, and for no other."""

    def __init__(self, program: Program, ring: Ring, corners: Sequence[Origin], padding: int) -> None:
        self._ring, self._padding = ring, padding
        self.starts: dict[tuple[Table, Origin], int] = {}
        self.sizes = [0, 0]
        """The numbers in the narrow tables, and in the wide ones."""
        self.lookup = np.zeros((*ring.spacing, len(program.leaves.reads)), np.int64)
        """By the parity of the frame's corner, the start of each read."""
        for ((table, origin), read), corner in product(program.leaves.reads.items(), corners):
            site, axes = np.add(corner, origin) % ring.spacing, axes_of(table.formula)
            key = table, tuple(int(x) if axis in axes else 0 for axis, x in enumerate(site))
            if key not in self.starts:
                self.starts[key] = self.sizes[table.wide]
                self.sizes[table.wide] += math.prod(self.shape(table))
            self.lookup[*np.mod(corner, ring.spacing), read] = self.starts[key]

    def shape(self, table: Table) -> tuple[int, ...]:
        axes, (*outer, row) = axes_of(table.formula), self._ring.shape
        padded = (*outer, row + self._padding)
        return tuple(n if axis in axes else 1 for axis, n in enumerate(padded))

    def nbytes(self, dtype: np.dtype) -> int:
        return self.sizes[0] * dtype.itemsize // 2 + self.sizes[1] * 8


class Bound:
    """A program on one ring. `corners` are the parities that the site of its cell 0 can have."""

    def __init__(
        self,
        program: Program,
        ring: Ring,
        corners: Sequence[Origin],
        workshop: Workshop,
        numbers: Mapping[Expr, float],
    ) -> None:
        self.program, self._ring = program, ring
        numbers = dict(numbers)
        for axis, first in enumerate(ring.first):
            numbers |= dict(zip(ring_parameters(axis), (first, ring.stride(axis)), strict=True))
        environment = workshop.environment.with_numbers(
            {leaf.detail: value for leaf, value in numbers.items()}
        )
        self._workshop = replace(workshop, environment=environment)
        self._layout = TableLayout(program, ring, corners, workshop.backend.stepping.padding)
        xp, real = workshop.backend.xp, np.finfo(workshop.dtype).dtype
        values = np.array([*evaluate(list(program.leaves.numbers), environment.numbers), 0.0])
        # A number too large for single precision makes the state NaN, and that is reported.
        with np.errstate(over="ignore"):
            both = xp.asarray(values.astype(real)), xp.asarray(values)
            self.loaded = Loaded(
                program.kernel, workshop.dtype, on_kernel_axes(ring.shape, 1), both, self._tables(real)
            )

    def _tables(self, real: np.dtype) -> tuple[Array, Array]:
        xp, layout = self._workshop.backend.xp, self._layout
        pools = xp.zeros(layout.sizes[0] + 1, real), xp.zeros(layout.sizes[1] + 1, float)
        by_grid: dict[Grid, dict[Table, Array]] = {}
        for (table, parity), start in layout.starts.items():
            grid, shape = only_along(self._ring.grid(parity), table.formula.depends), layout.shape(table)
            by_grid.setdefault(grid, {})[table] = pools[table.wide][start : start + math.prod(shape)].reshape(
                shape
            )
        for grid, targets in by_grid.items():
            for cells, found in self._workshop.values([table.formula for table in targets], grid):
                for target, values in zip(targets.values(), found, strict=True):
                    target[cells] = values
            for target in targets.values():
                # Rows go on round the ring, so that a vector may start at any cell.
                for cell in range(grid.shape[-1], target.shape[-1]):
                    target[..., cell] = target[..., cell % grid.shape[-1]]
        return pools

    def course(self, corner: Sequence[int], drift: Sequence[int], times: np.ndarray) -> Course:
        """For the steps or observations at `times`, at each of which cell 0 is at corner + drift·t."""
        leaves, ring, count = self.program.leaves, self._ring, len(times)
        itinerary = np.zeros((count, self.program.kernel.itinerary + 1), np.int64)
        for (origin, place), (a, axis) in product(leaves.places.items(), enumerate(KERNEL_AXES[len(corner)])):
            itinerary[:, 3 * place + axis] = ring.cells(a, corner[a] + origin[a] + drift[a] * times)
        if leaves.reads:
            starts = [
                self._layout.lookup[*(np.add(corner, np.multiply(drift, t)) % ring.spacing)] for t in range(2)
            ]
            itinerary[:, 3 * len(leaves.places) : -1] = np.take(starts, times & 1, axis=0)
        per_step = np.zeros((count, len(leaves.per_step) + 1))
        if leaves.per_step:
            per_step[:, :-1].T[...] = evaluate(
                list(leaves.per_step), {**self._workshop.environment.numbers, "t": times}
            )
        return Course(itinerary, per_step)

    def sums(self, tallies: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The sums among `tallies` (time, tally). If there is an alarm, the earliest is raised instead."""
        sums, alarms = np.split(tallies, [len(self.program.kernel.sums)], axis=1)
        if alarms.any():
            row, which = np.argwhere(alarms)[0]
            site = self._ring.site(int(alarms[row, which]) - 1)
            raise breach(self.program.watched[which], self._workshop.environment, site, int(times[row]))
        return sums
