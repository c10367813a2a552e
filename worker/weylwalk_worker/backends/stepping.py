"""What the engine asks of a device. Arrays here have the three axes of a kernel."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from weylwalk.model.formulas.evaluation import Leaves
from weylwalk.model.formulas.graph import Expr
from weylwalk_worker.backends.arrays import Array
from weylwalk_worker.engine.kernel import Kernel, Triple
from weylwalk_worker.engine.ring import Extent

T = TypeVar("T")


@dataclass(frozen=True)
class Loaded:
    """A kernel with its data on the device, for a ring of this `shape`.

    `numbers` and `tables` each have a flat array in the state's precision, and then a wide one. A table is
    (x, y, z), with one cell along an axis that it lacks, and with `padding` more cells along z.
    """

    kernel: Kernel
    dtype: np.dtype
    shape: Triple
    numbers: tuple[Array, Array]
    tables: tuple[Array, Array]


@dataclass(frozen=True)
class Course:
    """A row for each step or observation, on the host: its itinerary, and its values that depend on t.

    Both have one spare column, so that neither is ever empty.
    """

    itinerary: np.ndarray
    per_step: np.ndarray


@dataclass(frozen=True)
class Patch:
    """Room for what a probe finds in one box of cells, at several times. All of it starts as zeros.

    `tallies` is (time, tally). The others are the density summed over one axis, as (time, first, second);
    below three dimensions, only `xz` is there.
    """

    probe: Loaded
    course: Course
    shape: Triple
    tallies: Array
    xz: Array
    xy: Array | None
    yz: Array | None


@dataclass(frozen=True)
class Look:
    """Row n of the patch is taken after steps[n] steps, from the cell shifts[n] of `wire` and the next."""

    patch: Patch
    wire: int
    steps: np.ndarray
    shifts: np.ndarray

    def between(self, first: int, last: int) -> "Look":
        """The rows whose steps are in that range. They fill the same memory."""
        rows, patch = slice(*self.steps.searchsorted([first, last + 1]).tolist()), self.patch
        course = Course(patch.course.itinerary[rows], patch.course.per_step[rows])
        arrays = (None if own is None else own[rows] for own in (patch.tallies, patch.xz, patch.xy, patch.yz))
        return Look(
            Patch(patch.probe, course, patch.shape, *arrays), self.wire, self.steps[rows], self.shifts[rows]
        )


class Stepper(Protocol):
    array: Array
    """(wire, x, y, z). It may have more planes than the ring, and is then a longer ring itself."""
    first_plane: int
    """Where cell 0 lies along x."""

    def advance(self, course: Course, extent: Extent, looks: Sequence[Look]) -> Array:
        """Take a step for each row of the course, and return (step, tally)."""


class Stepping(Protocol):
    padding: int

    def tabulate(self, formulas: Sequence[Expr], leaves: Leaves, shape: tuple[int, ...]) -> list[Array]:
        """As `evaluate`, on the device. Each result fills `shape`, of up to four axes, with doubles."""

    def stepper(self, step: Loaded) -> Stepper:
        """With a state of zeros."""

    def side_by_side(self, tasks: Sequence[Callable[[], T]]) -> list[T]:
        """Run the steppers of several families, which share nothing."""

    def look(self, patch: Patch, array: Array) -> None:
        """Fill a patch of one time from an array (component, x, y, z) of its shape, with contiguous rows."""
