"""Where a family's amplitudes lie in memory.

Each axis is a ring of cells. On a torus that is the torus. On the infinite lattice it is long enough for all
that the state will reach, so going round it changes nothing. The corner, which is the site of cell 0, drifts
with each step. It depends on t alone, so a resumed job has every amplitude in the same cell.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from weylwalk.model.lattice import Grid
from weylwalk.model.layout import Family, Layout
from weylwalk_worker.engine.cancellation import may_rearrange_phases
from weylwalk_worker.engine.compiler import Step, compile_step
from weylwalk_worker.engine.kernel import KERNEL_AXES
from weylwalk_worker.engine.leaves import Origin


@dataclass(frozen=True)
class Ring:
    """`shape` cells of each sublattice, with coordinates from `first` on.

    A slab's ring is `cut_from` one with so many cells along x.
    """

    first: tuple[int, ...]
    spacing: tuple[int, ...]
    shape: tuple[int, ...]
    cut_from: int = 0

    @classmethod
    def of(cls, layout: Layout, family: Family) -> "Ring":
        spec, first, shape = layout.spec, [], []
        every = np.array([layout.bounds(other, spec.t) for other in layout.families])
        # Families that nearly coincide get one ring, and so can share their tables.
        shared = zip(every[..., 0].min(axis=0).tolist(), every[..., 1].max(axis=0).tolist(), strict=True)
        bounds = shared if np.ptp(every, axis=0).max() <= 2 else layout.bounds(family, spec.t)
        axes = zip(bounds, layout.growth, spec.dynamics.spread.midway.limits, strict=True)
        for ((lo, hi), (down, up), (least, most)), spacing in zip(axes, layout.spacing, strict=True):
            if not spec.period:
                # In the course of a step, amplitude may go further than it ends up.
                lo, hi = lo + least + down, hi + most - up
            first.append(lo)
            shape.append((hi - lo) // spacing + 1)
        return cls(tuple(first), layout.spacing, tuple(shape))

    @property
    def lengths(self) -> tuple[int, ...]:
        return tuple(n * s for n, s in zip(self.shape, self.spacing, strict=True))

    def grid(self, parity: Origin) -> Grid:
        """The cells of a table."""
        return Grid.within(
            parity, self.spacing, [(x, x + n - 1) for x, n in zip(self.first, self.lengths, strict=True)]
        )

    def cells(self, axis: int, x: np.ndarray) -> np.ndarray:
        """The cell of each coordinate in a table."""
        cells = (x - self.first[axis]) // self.spacing[axis]
        return cells - cells // self.shape[axis] * self.shape[axis]  # NumPy's % is several times slower.

    def stride(self, axis: int) -> int:
        return math.prod(self.lengths[axis + 1 :])

    def site(self, number: int) -> list[int]:
        return [
            x + number // self.stride(a) % n
            for a, (x, n) in enumerate(zip(self.first, self.lengths, strict=True))
        ]


@dataclass(frozen=True)
class Extent:
    """Along each axis, the cells from 0 that may not be zero. More than the ring has means all round it."""

    cells: np.ndarray
    growth: np.ndarray

    def after(self, steps: int | np.ndarray) -> np.ndarray:
        return self.cells + np.multiply.outer(steps, self.growth)


def kernel_columns(values: np.ndarray, filler: int) -> np.ndarray:
    """From one column for each axis of the lattice to one for each of a kernel's."""
    result = np.full((*values.shape[:-1], 3), filler, np.int64)
    result[..., KERNEL_AXES[values.shape[-1]]] = values
    return result


class Frame:
    """A family's ring, and the step that moves through it."""

    own: tuple[int, int] | None = None
    """The first and last x that it answers for, if that is not all of the ring."""

    def __init__(self, layout: Layout, family: Family) -> None:
        self._layout, self._family, self.ring = layout, family, Ring.of(layout, family)
        self.corner = np.array([lo for lo, _ in family.bounds])

    @cached_property
    def step(self) -> Step:
        slots = sorted(self._layout.parity(parity - self.corner) for parity in self._family.parities)
        dynamics = self._layout.spec.dynamics
        return compile_step(
            dynamics.operations,
            dynamics.components,
            self.ring.spacing,
            tuple(slots),
            bool(self.own),
            may_rearrange_phases(self._layout),
        )

    def corners(self, times: np.ndarray) -> np.ndarray:
        return self.corner + times[:, None] * self.step.drift

    @cached_property
    def extent(self) -> Extent:
        """From t = 0."""
        spacing, reach = np.array(self.ring.spacing), np.array(self.step.program.kernel.reach)
        start = (np.array([hi for _, hi in self._family.bounds]) - self.corner) // spacing + 1
        ahead = np.array([up for _, up in self._layout.growth]) - self.step.drift
        growth = np.maximum(reach[list(KERNEL_AXES[len(spacing)])], -(-ahead // spacing))
        return Extent(kernel_columns(start, 1), kernel_columns(growth, 0))

    def cropped(self, grid: Grid) -> Grid:
        """The sites of a grid that it answers for."""
        return grid.crop((self.own, *[None] * (len(grid.shape) - 1))) if self.own else grid

    def held(self, t: int) -> list[Grid]:
        """For each slot, the sites of the cells from 0 on that may not be zero."""
        extent = self.extent.after(t)[list(KERNEL_AXES[len(self.corner)])]
        shape, corner = tuple(np.minimum(extent, self.ring.shape).tolist()), self.corners(np.array([t]))[0]
        return [Grid(tuple((corner + slot).tolist()), self.ring.spacing, shape) for slot in self.step.slots]

    def locate(self, grid: Grid, times: np.ndarray) -> tuple[int, np.ndarray]:
        """The slot of a grid at some times of one parity, and the cell (time, kernel axis) of its origin."""
        offsets = grid.origin - self.corners(times)
        slot = self.step.slots.index(self._layout.parity(offsets[0]))
        return slot, kernel_columns(offsets % self.ring.lengths // self.ring.spacing, 0)
