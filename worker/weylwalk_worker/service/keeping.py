"""When an evolution under a lease stores its series, makes a checkpoint or stops, and where it resumes."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from weylwalk.errors import StoreError, UnreachableError, log
from weylwalk.model.schedule import Scheduled
from weylwalk.model.series import Series, joined
from weylwalk.store.base import Store
from weylwalk.store.series import write_series
from weylwalk.support.tables import Keys
from weylwalk_worker.service.attempt import Attempt
from weylwalk_worker.service.tenure import PRIORITY_SECONDS, Interrupted, Tenure

T = TypeVar("T")

SERIES_SECONDS = 3
"""The series is stored for those who watch it: after this long, and then ever more rarely."""


def _unobserved(times: np.ndarray, items: Sequence[Keys]) -> np.ndarray:
    """The indices of those `times` that no sound piece of the series has."""
    missing = np.ones(len(times), bool)
    previous_end = -1
    for item in sorted((item for item in items if item["kind"] == "series"), key=lambda item: item["t"]):
        # A piece from weylwalk 0.1 or 0.2 does not give its first time.
        first = item.get("first", previous_end + 1)
        if not item.get("recompute"):
            missing[times.searchsorted(first) : times.searchsorted(item["t"], "right")] = False
        previous_end = item["t"]
    return np.flatnonzero(missing)


class Keeping:
    """The policy by which a running evolution stores its work, and what it has yet to store.

    `observations` and `snapshots` are the times that are still wanted. Usually they are the last ones, but
    after damage they may lie between times that are stored.

    In a team every rank has one. They decide together, and the first speaks for all.
    """

    def __init__(
        self,
        attempt: Attempt[Tenure],
        spec: Scheduled,
        observation_times: Sequence[int],
        outranked: Callable[[], bool],
    ) -> None:
        self._attempt = attempt
        self._lease = attempt.lease
        self._team = attempt.team
        self._seconds = spec.checkpoint_seconds
        self._outranked = outranked
        self._parts: list[Series] = []
        self.saved_t = 0
        self._started = self._saved_at = self._flushed_at = self._priority_checked_at = time.monotonic()

        self._times = np.array(observation_times, np.int64)
        self.observations = self._times[_unobserved(self._times, attempt.items)]
        self._stored = {item["t"] for item in attempt.of_kind("snapshot")}
        wanted = {t for t in spec.snapshot_times if t not in self._stored}
        if len(self.observations):
            # An evolution runs from snapshot to snapshot, so it needs one at or after its last observation.
            wanted.add(min(t for t in spec.snapshot_times if t >= self.observations[-1]))
        self.snapshots = sorted(wanted)

    def _states_to_resume_from(self) -> list[Keys]:
        """The whole states that come before all that is still wanted, the latest first."""
        latest = self.snapshots[0]
        if len(self.observations):
            latest = min(latest, self.observations[0] - 1)
        states = self._attempt.of_kind("checkpoint") + self._attempt.of_kind("snapshot")
        usable = [item for item in states if 0 < item["t"] <= latest and not item["windowed"]]
        return sorted(usable, key=lambda item: -item["t"])

    def resume(self, start_from: Callable[[Keys], T]) -> T | None:
        """Start from the latest whole state that can still be read, if there is one."""
        resumed = None
        failure = ""
        for item in self._states_to_resume_from():
            try:
                resumed = self._team.each(partial(start_from, item))
            except UnreachableError:
                raise
            except StoreError as error:
                failure = failure or f"the {item['kind']} at t = {item['t']} could not be read: {error}"
                continue
            log.info("%s resumes from t = %d", self._lease.job, item["t"])
            self.saved_t = self._attempt.timings["resumed_from"] = item["t"]
            break
        if failure:
            explanation = f"work was lost, and the job went back to t = {self.saved_t}, since {failure}"
            self._team.first(partial(self._lease.note_lost_work, explanation))
        return resumed

    def observed(self, series: Series) -> None:
        """Hold the rows of the series that are wanted, until they are stored."""
        if not len(self.observations):
            return
        places = self.observations.searchsorted(series["t"]).clip(max=len(self.observations) - 1)
        wanted = self.observations[places] == series["t"]
        if wanted.any():
            self._parts.append({name: values[wanted] for name, values in series.items()})

    def _write_series(self, series: Series, store: Store, prefix: str) -> Keys:
        return self._team.first(partial(write_series, store, prefix, series))

    def _flush(self) -> None:
        """Store the series, as one piece for each run of consecutive observations.

        The series always reaches at least as far as any state that a job might resume from.
        """
        if not (series := joined(self._parts)):
            return
        gaps = np.flatnonzero(np.diff(self._times.searchsorted(series["t"])) > 1) + 1
        for rows in np.split(np.arange(len(series["t"])), gaps):
            piece = {name: values[rows] for name, values in series.items()}
            write = partial(self._write_series, piece)
            self._attempt.publish("series", int(piece["t"][-1]), write, first=int(piece["t"][0]))
        self._parts = []
        self._flushed_at = time.monotonic()

    def store(
        self, kind: str, t: int, write: Callable[[Store, str], Keys], whole: bool, **more: object
    ) -> None:
        """Store a snapshot or a checkpoint. The job can resume from one that is `whole`."""
        self._flush()
        if kind == "checkpoint":
            self._attempt.publish(kind, t, write, follows=self.saved_t, **more)
        elif t not in self._stored:
            self._attempt.publish(kind, t, write, **more)
        if whole:
            self.saved_t = t
            self._saved_at = time.monotonic()

    def _verdict(self, t: int, done: float) -> tuple[str | None, bool, bool]:
        """Why to stop, if at all; whether a checkpoint is due; and whether the series is."""
        self._lease.report(t, done)
        reason = self._lease.reason_to_stop
        now = time.monotonic()
        if not reason and now - self._priority_checked_at > min(self._seconds, PRIORITY_SECONDS):
            self._priority_checked_at = now
            reason = "paused for a job of higher priority" if self._outranked() else None
        stale = now - self._flushed_at > max(SERIES_SECONDS, (now - self._started) / 8)
        return reason, now - self._saved_at > self._seconds, stale

    def pause(self, t: int, done: float, checkpoint: Callable[[], None] | None) -> None:
        """Report that this share of the work is `done`. Raises `Interrupted` if the job is to stop here."""
        reasons, dues, stale = zip(*self._team.gather(partial(self._verdict, t, done)), strict=True)
        reason = next(filter(None, reasons), None)
        if reason or dues[0] or stale[0]:
            self._flush()
        if reason or dues[0]:
            if checkpoint and t > self.saved_t:
                checkpoint()
            self._saved_at = time.monotonic()
        if reason:
            self._lease.renew()
            raise Interrupted(reason)
