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
from weylwalk_worker.service.remaining import RemainingWork
from weylwalk_worker.service.tenure import PRIORITY_SECONDS, Interrupted, StopCheck, Tenure

T = TypeVar("T")

SERIES_SECONDS = 3
"""The series is stored for those who watch it: after this long, and then ever more rarely."""


class Keeping:
    """The policy by which a running evolution stores its series, snapshots and checkpoints.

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
        self._stop = StopCheck(attempt.lease, outranked, min(self._seconds, PRIORITY_SECONDS))
        self._parts: list[Series] = []
        self.saved_t = 0
        self._started = self._saved_at = self._flushed_at = time.monotonic()

        self._times = np.array(observation_times, np.int64)
        self.remaining = RemainingWork(attempt, spec.snapshot_times, self._times)

    def resume(self, start_from: Callable[[Keys], T]) -> T | None:
        """Start from the latest whole state that can still be read, if there is one."""
        resumed = None
        failure = ""
        for item in self.remaining.states_to_resume_from():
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
        wanted = self.remaining.is_observed_at(series["t"])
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
        elif t not in self.remaining.stored_snapshots:
            self._attempt.publish(kind, t, write, **more)
        if whole:
            self.saved_t = t
            self._saved_at = time.monotonic()

    def _verdict(self, t: int, done: float) -> tuple[str | None, bool, bool]:
        """Why to stop, if at all; whether a checkpoint is due; and whether the series is."""
        self._lease.report(t, done)
        reason = self._stop.reason()
        now = time.monotonic()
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
