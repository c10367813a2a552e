"""When an evolution under a lease stores its series, makes a checkpoint or stops, and where it resumes."""

import time
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from weylwalk.errors import StoreError, log
from weylwalk.model.schedule import Scheduled
from weylwalk.model.series import Series, joined
from weylwalk.store.base import Store
from weylwalk.store.series import write_series
from weylwalk.support.tables import Keys
from weylwalk_worker.service.attempt import Attempt
from weylwalk_worker.service.tenure import Interrupted, Tenure

T = TypeVar("T")

SERIES_SECONDS = 3
"""The series is stored for those who watch it: after this long, and then ever more rarely."""


class Keeping:
    """In a team every rank has one. They decide together, and the first speaks for all."""

    def __init__(self, attempt: Attempt[Tenure], spec: Scheduled, outranked: Callable[[], bool]) -> None:
        self._attempt, self._lease, self._team = attempt, attempt.lease, attempt.team
        self._seconds, self._outranked = spec.checkpoint_seconds, outranked
        self._parts: list[Series] = []
        self.saved_t, self._saved_at, self._sliced_at = 0, time.monotonic(), time.monotonic()
        self._started = self._flushed_at = time.monotonic()
        stored = {item["t"] for item in attempt.of_kind("snapshot")}
        self.snapshots = [t for t in spec.snapshot_times if t not in stored]
        """The times that are still missing."""
        self.observed_t: int = max((item["t"] for item in attempt.of_kind("series")), default=-1)

    def resume(self, start_from: Callable[[Keys], T]) -> T | None:
        """From the latest whole state that can still be read, if there is one."""
        attempt = self._attempt
        for item in sorted(
            attempt.of_kind("checkpoint") + attempt.of_kind("snapshot"), key=lambda i: -i["t"]
        ):
            if item["t"] and not item["windowed"]:
                try:
                    resumed = self._team.each(partial(start_from, item))
                except StoreError as error:
                    log.warning("%s cannot resume from t = %d: %s", self._lease.job, item["t"], error)
                    continue
                log.info("%s resumes from t = %d", self._lease.job, item["t"])
                self.saved_t = attempt.timings["resumed_from"] = item["t"]
                return resumed
        return None

    def observed(self, series: Series) -> None:
        self._parts.append(series)

    def _write_series(self, series: Series, store: Store, prefix: str) -> Keys:
        return self._team.first(partial(write_series, store, prefix, series))

    def _flush(self) -> None:
        """The series always reaches at least as far as any state that a job might resume from."""
        if series := joined(self._parts):
            self._attempt.publish("series", int(series["t"][-1]), partial(self._write_series, series))
            self._parts, self._flushed_at = [], time.monotonic()

    def store(
        self, kind: str, t: int, write: Callable[[Store, str], Keys], whole: bool, **more: object
    ) -> None:
        """A snapshot or a checkpoint. The job can resume from one that is `whole`."""
        self._flush()
        self._attempt.publish(kind, t, write, **more)
        if whole:
            self.saved_t, self._saved_at = t, time.monotonic()

    def _verdict(self, t: int, done: float) -> tuple[str | None, bool, bool]:
        """Why to stop, if at all; whether a checkpoint is due; and whether the series is."""
        self._lease.report(t, done)
        reason, now = self._lease.reason_to_stop, time.monotonic()
        if not reason and now - self._sliced_at > self._seconds:
            self._sliced_at = now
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
