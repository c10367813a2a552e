"""Many members at once: each family of sublattices is a flock on the device."""

import time
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, pairwise

import numpy as np

from weylwalk.model.outputs import Outputs
from weylwalk.model.series import Series
from weylwalk.store.part_progress import BlockProgress
from weylwalk_worker.backends.arrays import Array
from weylwalk_worker.backends.flocks import Findings, Flock
from weylwalk_worker.methods.base import Setting
from weylwalk_worker.methods.ensembles.members import Members
from weylwalk_worker.methods.ensembles.rings import from_rings, to_ring
from weylwalk_worker.methods.ensembles.starts import in_frame, start_varies, varying_start
from weylwalk_worker.methods.ensembles.summaries import Found, Summary
from weylwalk_worker.methods.ensembles.tours import Leg, Route, Stretch, legs
from weylwalk_worker.methods.track import rules_of_place


class Spoilt(Exception):
    """This member broke a rule, or is no longer finite. Run by itself, it says where and why."""

    def __init__(self, member: int) -> None:
        self.member = member


def _overflow_allowed() -> np.errstate:
    """What overflows makes the state NaN, and that is reported."""
    return np.errstate(over="ignore", invalid="ignore")


class Flocking:
    """What all the flocks of a job share. Several threads may start a `MemberRun` of it at once."""

    def __init__(self, setting: Setting, outputs: Outputs) -> None:
        self.setting, self.outputs = setting, outputs
        self.source = setting.source() if setting.spec.period else None
        self.routes = [Route(setting, outputs, family, self.source) for family in setting.layout.families]
        self.starts: list[Array] | None = None
        if not start_varies(setting.spec):
            self.starts = [in_frame(setting, route.frame, None) for route in self.routes]


class MemberRun:
    """Some members on their way from t = 0, or from the progress of the blocks that they make up.

    `rows` (member, column) holds what they have recorded of the `Outputs`.
    """

    def __init__(self, job: Flocking, members: np.ndarray, resumed: Sequence[BlockProgress] = ()) -> None:
        self._job = job
        self._members = Members(job.setting, members, {})
        self._outputs = job.outputs
        self._dynamics = job.setting.spec.dynamics
        if resumed:
            self._t = resumed[0].state.t
            self.rows = np.concatenate([block.rows for block in resumed])
            self._absorbed = np.concatenate([block.absorbed for block in resumed])[:, None]
        else:
            self._t = 0
            self.rows = np.zeros((len(members), job.outputs.columns))
            self._absorbed = np.zeros((len(members), 1, len(self._dynamics.absorbers)))
        self._legs = legs(job.outputs, job.source, self._t if resumed else None)
        self._next_leg = next(self._legs, None)
        with _overflow_allowed():
            starts = self._starts(resumed)
            self._flocks = [
                self._flock(route, start) for route, start in zip(job.routes, starts, strict=True)
            ]

    def _starts(self, resumed: Sequence[BlockProgress]) -> list[Array]:
        """For each family, the amplitudes to start from, on the device."""
        job = self._job
        if resumed:
            states = [block.state for block in resumed]
            return [job.setting.backend.upload(to_ring(job.setting, route, states)) for route in job.routes]
        if job.starts is not None:
            return job.starts
        state = varying_start(self._members)
        return [in_frame(job.setting, route.frame, state) for route in job.routes]

    @property
    def finished(self) -> bool:
        """Whether the members have reached the job's t."""
        return self._next_leg is None

    def advance(self, seconds: float) -> None:
        """Take at least one leg, if any is left, and go on for about so many `seconds`."""
        deadline = time.monotonic() + seconds
        with _overflow_allowed():
            while self._next_leg:
                self._job.setting.pulse()
                self._take(self._next_leg)
                self._t = self._next_leg.stop
                self._next_leg = next(self._legs, None)
                if time.monotonic() > deadline:
                    break

    def progress(self, counts: Sequence[int]) -> list[BlockProgress]:
        """The progress of the blocks that the members make up, which have so many members each."""
        rings = [flock.amplitudes() for flock in self._flocks]
        found = []
        for first, stop in pairwise([0, *accumulate(counts)]):
            own = [ring[first:stop] for ring in rings]
            state = from_rings(self._job.setting, self._job.routes, own, self._t)
            found.append(
                BlockProgress(stop - first, True, self.rows[first:stop], self._absorbed[first:stop, 0], state)
            )
        return found

    def _forbid(self, spoilt: np.ndarray) -> None:
        """`spoilt` has the member as its first axis, or one entry for all."""
        if spoilt.any():
            raise Spoilt(int(self._members.indices[np.argwhere(spoilt)[0, 0]]))

    def _flock(self, route: Route, start: Array) -> Flock:
        members = self._members
        for rule, grid in rules_of_place(self._outputs.layout, route.family):
            self._forbid(members.breaking_on(rule, grid))
        step, probe = (replace(members, own=own.numbers).load(own) for own in (route.step, route.probe))
        return members.setting.backend.flock(step, probe, start, len(members))

    def _advance(self, flock: Flock, route: Route, leg: Leg) -> tuple[Stretch, Findings]:
        stretch, kernel = route.stretch(leg), route.step.program.kernel
        per_step, per_glance = (
            replace(self._members, own=own.numbers).per_step(list(own.program.leaves.per_step), times)
            for own, times in ((route.step, np.arange(leg.start, leg.stop)), (route.probe, stretch.times))
        )
        findings = flock.advance(stretch.tour, per_step, per_glance)
        self._forbid(findings.tallies[..., len(kernel.sums) :])
        return stretch, findings

    def _record(self, rows: np.ndarray | slice, series: Series) -> None:
        for name, values in series.items():
            self._outputs.series[name].of(self.rows)[:, rows] = values

    def _observe(self, leg: Leg, found: Found) -> None:
        summary, probe = Summary(self._job.setting, found), self._job.routes[0].probe.program.kernel
        self._forbid(summary.totals[..., len(probe.sums) :])
        self._forbid(~np.isfinite(summary.totals[..., : self._dynamics.components]))
        if not leg.wrapped:
            self._record(leg.rows, summary.series())
        for parity in range(2 * leg.wrapped):
            if len(rows := np.flatnonzero(self._outputs.times[leg.rows] % 2 == parity)):
                self._record(leg.rows.start + rows, summary.wrapped_series(rows, self._job.source))

    def _count_losses(self, leg: Leg, found: Found) -> None:
        """Each absorber has two tallies, a coarse one and a fine one."""
        names, totals = self._dynamics.absorbers, self._absorbed
        for stretch, findings in found:
            sums = findings.tallies[..., : 2 * len(names)].cumsum(axis=1)[:, [*stretch.looks[:, 0], -1]]
            totals = totals + (sums[..., 0::2] + sums[..., 1::2])
        self._absorbed = totals[:, -1:]
        named = {name: totals[:, :-1, n] for n, name in enumerate(names) if name}
        self._record(leg.rows, {"absorbed": totals[:, :-1].sum(axis=2), **named})

    def _keep(self, stretch: Stretch, densities: np.ndarray) -> None:
        for n in stretch.keeps:
            t = int(stretch.times[n])
            target = self._outputs.distributions[t].of(self.rows)
            target[:, *self._outputs.cells(t, stretch.grids[n])] = stretch.density(densities, n)

    def _take(self, leg: Leg) -> None:
        for rule in self._dynamics.spread.before:
            if rule.broken.depends == {"t"} and leg.stop > leg.start:
                self._forbid(self._members.breaking_at(rule, np.arange(leg.start, leg.stop)))
        found = [self._advance(*pair, leg) for pair in zip(self._flocks, self._job.routes, strict=True)]
        if leg.rows.stop > leg.rows.start:
            self._observe(leg, found)
        if self._dynamics.absorbers:
            self._count_losses(leg, found)
        for stretch, findings in found:
            self._keep(stretch, findings.densities)
