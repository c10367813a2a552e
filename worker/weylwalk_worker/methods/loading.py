"""Giving a program its numbers, and its place in its tables at each step."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from weylwalk.model.formulas.evaluation import evaluate
from weylwalk.model.formulas.graph import Expr
from weylwalk.model.sampling import breach
from weylwalk_worker.backends.stepping import Course, Loaded
from weylwalk_worker.engine.kernel import KERNEL_AXES, on_kernel_axes
from weylwalk_worker.engine.leaves import Origin
from weylwalk_worker.engine.program import Program, ring_parameters
from weylwalk_worker.methods.tables import TableLayout, Workshop


class Placed:
    """A program on one ring, with its own `numbers`, which are not among the job's.

    `corners` are the parities that the site of its cell 0 can have.
    """

    def __init__(
        self, program: Program, tables: TableLayout, corners: Sequence[Origin], numbers: Mapping[Expr, float]
    ) -> None:
        self.program, self.tables, self.ring = program, tables, tables.ring
        self.shape = on_kernel_axes(self.ring.shape, 1)
        self._lookup = tables.place(program, corners).astype(np.int64)
        numbers = dict(numbers)
        for axis, first in enumerate(self.ring.first):
            numbers |= dict(zip(ring_parameters(axis), (first, self.ring.stride(axis)), strict=True))
        self.numbers: dict[Hashable, float] = {leaf.detail: value for leaf, value in numbers.items()}

    def itinerary(self, corners: np.ndarray) -> np.ndarray:
        """For steps or observations whose cell 0 is at these sites (axis, row)."""
        leaves, ring = self.program.leaves, self.ring
        itinerary = np.zeros((corners.shape[1], self.program.kernel.itinerary + 1), np.int64)
        for (origin, place), (a, axis) in product(
            leaves.places.items(), enumerate(KERNEL_AXES[len(corners)])
        ):
            itinerary[:, 3 * place + axis] = ring.cells(a, corners[a] + origin[a])
        if leaves.reads:
            parity = np.zeros(corners.shape[1], np.int64)
            for x, spacing in zip(corners, ring.spacing, strict=True):
                parity = parity * spacing + (x & spacing - 1)
            starts = self._lookup.reshape(-1, len(leaves.reads))
            itinerary[:, 3 * len(leaves.places) : -1] = starts.take(parity, axis=0)
        return itinerary


class Bound:
    """A placed program with its data on the device."""

    def __init__(self, placed: Placed, workshop: Workshop) -> None:
        self._placed, self.program = placed, placed.program
        environment = workshop.environment.with_numbers(placed.numbers)
        self._workshop, xp = replace(workshop, environment=environment), workshop.backend.xp
        values = np.array([*evaluate(list(self.program.leaves.numbers), environment.numbers), 0.0])
        # A number too large for single precision makes the state NaN, and that is reported.
        with np.errstate(over="ignore", invalid="ignore"):
            both = xp.asarray(values.astype(np.finfo(workshop.dtype).dtype)), xp.asarray(values)
            built = self._workshop.tables(placed.tables)
        self.loaded = Loaded(self.program.kernel, workshop.dtype, placed.shape, both, built)

    def course(self, corner: Sequence[int], drift: Sequence[int], times: np.ndarray) -> Course:
        """For the steps or observations at `times`, at each of which cell 0 is at corner + drift·t."""
        formulas = list(self.program.leaves.per_step)
        per_step = np.zeros((len(times), len(formulas) + 1))
        if formulas:
            per_step[:, :-1].T[...] = evaluate(formulas, {**self._workshop.environment.numbers, "t": times})
        corners = np.array(corner)[:, None] + np.multiply.outer(drift, times)
        return Course(self._placed.itinerary(corners), per_step)

    def sums(self, tallies: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The sums among `tallies` (time, tally). If there is an alarm, the earliest is raised instead."""
        sums, alarms = np.split(tallies, [len(self.program.kernel.sums)], axis=1)
        if alarms.any():
            row, which = np.argwhere(alarms)[0]
            site = self._placed.ring.site(int(alarms[row, which]) - 1)
            raise breach(self.program.watched[which], self._workshop.environment, site, int(times[row]))
        return sums
