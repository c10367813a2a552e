"""Giving a program its numbers, and its place in its tables at each step."""

from collections.abc import Mapping, Sequence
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


class Bound:
    """A program on one ring. `corners` are the parities that the site of its cell 0 can have."""

    def __init__(
        self,
        program: Program,
        tables: TableLayout,
        corners: Sequence[Origin],
        workshop: Workshop,
        numbers: Mapping[Expr, float],
    ) -> None:
        self.program, self._ring = program, tables.ring
        self._lookup = tables.place(program, corners).astype(np.int64)
        numbers, ring = dict(numbers), tables.ring
        for axis, first in enumerate(ring.first):
            numbers |= dict(zip(ring_parameters(axis), (first, ring.stride(axis)), strict=True))
        environment = workshop.environment.with_numbers(
            {leaf.detail: value for leaf, value in numbers.items()}
        )
        self._workshop, xp = replace(workshop, environment=environment), workshop.backend.xp
        values = np.array([*evaluate(list(program.leaves.numbers), environment.numbers), 0.0])
        # A number too large for single precision makes the state NaN, and that is reported.
        with np.errstate(over="ignore", invalid="ignore"):
            both = xp.asarray(values.astype(np.finfo(workshop.dtype).dtype)), xp.asarray(values)
            built = self._workshop.tables(tables)
        self.loaded = Loaded(program.kernel, workshop.dtype, on_kernel_axes(ring.shape, 1), both, built)

    def course(self, corner: Sequence[int], drift: Sequence[int], times: np.ndarray) -> Course:
        """For the steps or observations at `times`, at each of which cell 0 is at corner + drift·t."""
        leaves, ring, count = self.program.leaves, self._ring, len(times)
        itinerary = np.zeros((count, self.program.kernel.itinerary + 1), np.int64)
        for (origin, place), (a, axis) in product(leaves.places.items(), enumerate(KERNEL_AXES[len(corner)])):
            itinerary[:, 3 * place + axis] = ring.cells(a, corner[a] + origin[a] + drift[a] * times)
        if leaves.reads:
            starts = [self._lookup[*(np.add(corner, np.multiply(drift, t)) % ring.spacing)] for t in range(2)]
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
