"""What the compiler gives an emitter: a filter that amplitudes stream through. It holds no numbers.

A wire is one component on one sublattice. The filter reads a cell of each wire and writes the same cell. It
sees its neighbours through delays, so it never reads what it has overwritten. A kernel always has three
axes: a line lies along z, and a plane along x and z.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

from weylwalk.model.formulas.graph import Expr, in_order

T = TypeVar("T")
Triple = tuple[int, int, int]
HERE: Triple = (0, 0, 0)

KERNEL_AXES = {1: (2,), 2: (0, 2), 3: (0, 1, 2)}
"""By dimension: the kernel's axis for each of the lattice's."""


def on_kernel_axes(values: Sequence[T], filler: T) -> tuple[T, T, T]:
    placed = dict(zip(KERNEL_AXES[len(values)], values, strict=True))
    return placed.get(0, filler), placed.get(1, filler), placed.get(2, filler)


class Input(NamedTuple):
    """The real (0) or imaginary (1) `part` of a wire, at the cell that lies `back` from this one."""

    wire: int
    part: int
    back: Triple = HERE


class Number(NamedTuple):
    """An entry of the job's numbers, or of those of one step.

    What is not `wide` has the state's precision.
    """

    entry: int
    wide: bool


class Read(NamedTuple):
    """A table with the given kernel `axes`. A step's itinerary says where the `entry` and the `place` are."""

    entry: int
    place: int
    axes: tuple[int, ...]
    wide: bool
    back: Triple = HERE


class Delay(NamedTuple):
    """The value that the argument had this many cells earlier. Along x and y it is always one cell."""

    axis: int
    cells: int


@dataclass(frozen=True)
class Kernel:
    """Equal kernels compile once.

    A step has `outputs`, the two parts of each wire. A probe has a `density` instead. Over all the cells,
    each of `sums` is added up, and of each of `alarms` the largest value is kept.

    A row of an itinerary holds three starting cells for each place, and then an offset for each read.
    """

    dimension: int
    wires: int
    outputs: tuple[Expr, ...]
    density: Expr | None
    sums: tuple[Expr, ...]
    alarms: tuple[Expr, ...]
    places: int
    reads: int
    per_step: int

    @property
    def tallies(self) -> tuple[Expr, ...]:
        return self.sums + self.alarms

    @property
    def itinerary(self) -> int:
        return 3 * self.places + self.reads

    @cached_property
    def nodes(self) -> list[Expr]:
        return list(in_order([*self.outputs, *([self.density] if self.density else []), *self.tallies]))

    def delays(self, axis: int) -> list[Expr]:
        return [n for n in self.nodes if isinstance(n.detail, Delay) and n.detail.axis == axis]

    @cached_property
    def wide(self) -> dict[Expr, bool]:
        """Whether each node is a double, whatever the state's precision."""
        wide: dict[Expr, bool] = {}
        for part in self.nodes:
            if isinstance(part.detail, Number | Read):
                wide[part] = part.detail.wide
            elif part.op in ("input", "narrow", "widen") or not part.args:
                wide[part] = part.op not in ("input", "narrow")
            else:
                wide[part] = wide[part.args[0]]
        return wide

    @cached_property
    def reach(self) -> Triple:
        """Along each axis, how many cells back a result can depend on."""
        lags: dict[Expr, list[int]] = {}
        for part in self.nodes:
            lags[part] = [max((lags[arg][axis] for arg in part.args), default=0) for axis in range(3)]
            if isinstance(part.detail, Delay):
                lags[part][part.detail.axis] += part.detail.cells
        x, y, z = (max(lag[axis] for lag in lags.values()) for axis in range(3))
        return x, y, z
