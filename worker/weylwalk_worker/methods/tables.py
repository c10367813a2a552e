"""The tables of programs: where each lies in memory, and building them on the device."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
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
from weylwalk_worker.engine.leaves import Origin, Table, axes_of
from weylwalk_worker.engine.program import Program
from weylwalk_worker.engine.ring import Frame, Ring

SHORT_LINE = 2**16
"""A table along one axis that is no longer than this is not worth a kernel: the host works it out."""
_TILE_SITES = {"cpu": 2**15, "gpu": 2**20}


class TableLayout:
    """Where each table of one ring lies.

    It has a copy for each sublattice that it is read on, and no other.
    """

    def __init__(self, ring: Ring, padding: int) -> None:
        self.ring, self._padding = ring, padding
        self.starts: dict[tuple[Table, Origin], int] = {}
        self.sizes = [0, 0]
        """The numbers in the narrow tables, and in the wide ones."""

    @classmethod
    def of_steps(cls, frames: Sequence[Frame], padding: int) -> dict[Ring, "TableLayout"]:
        """Families on one ring share their tables."""
        layouts = {frame.ring: cls(frame.ring, padding) for frame in frames}
        for frame in frames:
            layouts[frame.ring].place(frame.step.program, frame.corners(np.arange(2)).tolist())
        return layouts

    def place(self, program: Program, corners: Sequence[Origin]) -> np.ndarray:
        """Make room for the reads of a program, whose cell 0 has the parity of one of `corners`.

        Returns (*parity, read): where each of them starts.
        """
        spacing = self.ring.spacing
        lookup = np.zeros((*spacing, len(program.leaves.reads)), object)  # A plan may weigh tables past 2⁶³.
        for ((table, origin), read), corner in product(program.leaves.reads.items(), corners):
            site, axes = np.add(corner, origin) % spacing, axes_of(table.formula)
            key = table, tuple(int(x) if axis in axes else 0 for axis, x in enumerate(site))
            if key not in self.starts:
                self.starts[key] = self.sizes[table.wide]
                self.sizes[table.wide] += math.prod(self.shape(table))
            lookup[*np.mod(corner, spacing), read] = self.starts[key]
        return lookup

    def shape(self, table: Table) -> tuple[int, ...]:
        axes, (*outer, row) = axes_of(table.formula), self.ring.shape
        return tuple(n if axis in axes else 1 for axis, n in enumerate((*outer, row + self._padding)))

    def nbytes(self, dtype: np.dtype) -> int:
        return self.sizes[0] * dtype.itemsize // 2 + self.sizes[1] * 8


@dataclass(frozen=True)
class Workshop:
    """Evaluates formulas of place on a device. `pulse` may raise, to stop it."""

    backend: Backend
    environment: Environment
    dtype: np.dtype
    pulse: Callable[[], None]
    _built: dict[TableLayout, tuple[Array, Array]] = field(default_factory=dict)

    def values(
        self, formulas: Sequence[Expr], grid: Grid, planes: int = 0
    ) -> Iterator[tuple[Cells, list[Array]]]:
        """If the grid is a slab, the whole has so many `planes`, and is worked out where that would be."""
        shape = (planes if planes and grid.shape[0] > 1 else grid.shape[0], *grid.shape[1:])
        short = sum(n > 1 for n in shape) <= 1 and math.prod(shape) <= SHORT_LINE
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

    def tables(self, layout: TableLayout) -> tuple[Array, Array]:
        """The narrow ones and the wide ones, built once."""
        if layout not in self._built:
            xp, real = self.backend.xp, np.finfo(self.dtype).dtype
            pools = self._built[layout] = (
                xp.zeros(layout.sizes[0] + 1, real),
                xp.zeros(layout.sizes[1] + 1, float),
            )
            by_grid: dict[Grid, dict[Table, Array]] = {}
            for (table, parity), start in layout.starts.items():
                grid, shape = only_along(layout.ring.grid(parity), table.formula.depends), layout.shape(table)
                target = pools[table.wide][start : start + math.prod(shape)]
                by_grid.setdefault(grid, {})[table] = target.reshape(shape)
            for grid, targets in by_grid.items():
                self._fill(grid, targets, layout.ring.cut_from)
        return self._built[layout]

    def _fill(self, grid: Grid, targets: dict[Table, Array], planes: int) -> None:
        for cells, found in self.values([table.formula for table in targets], grid, planes):
            for target, values in zip(targets.values(), found, strict=True):
                target[cells] = values
        for target in targets.values():
            # Rows go on round the ring, so that a vector may start at any cell.
            for cell in range(grid.shape[-1], target.shape[-1]):
                target[..., cell] = target[..., cell % grid.shape[-1]]
