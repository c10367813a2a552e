"""What a running job asks of whoever lets it run: a ledger, a directory, or the process that launched it."""

import threading
import time
from collections.abc import Callable, Sequence

from weylwalk.errors import log
from weylwalk.support.tables import Keys

OUTRANKED = "paused for a job of higher priority"
PRIORITY_SECONDS = 1
"""So often a job looks whether a more urgent one waits for its worker."""


class Interrupted(Exception):
    """The work stops here, and the job goes back to the ledger."""


class Fenced(Exception):
    """The job is no longer this worker's: it was given to another, or deleted."""


class Tenure:
    """The try with this `epoch` goes on until `stopping` is set, or its `_answer` is no longer "ok"."""

    epoch = 0

    def __init__(self, job: str, stopping: threading.Event) -> None:
        self.job, self.stopping, self._answer = job, stopping, "ok"
        self._fields: Keys = {}
        self._last: tuple[float, float, int] | None = None

    def renew(self, **fields: object) -> None:
        """Pass on the last report, and these `fields` of the job, if there is anywhere to."""

    def note_lost_work(self, explanation: str) -> None:
        """Tell the user that some of the job is computed again, and why."""
        log.warning("%s: %s", self.job, explanation)

    def note_progress(self) -> None:
        """Note that work was saved without a commit, so that a death after it is not held against the job."""

    def commit(self, item: Keys, superseded: Sequence[Keys] = ()) -> None:
        """Record, durably, an item that has been stored, and that the `superseded` ones are gone."""
        raise NotImplementedError

    def report(self, t_done: int, progress: float) -> None:
        """Note how far the work is. The rate and the ETA are those of the last few seconds."""
        now, fields = time.monotonic(), self._fields | {"t_done": t_done, "progress": progress}
        if self._last and progress > self._last[1] and now > self._last[0]:
            elapsed = now - self._last[0]
            fields |= {
                "rate": (t_done - self._last[2]) / elapsed,
                "eta": (1 - progress) * elapsed / (progress - self._last[1]),
            }
        if not self._last or now - self._last[0] > 5:
            self._last = (now, progress, t_done)
        self._fields = fields

    @property
    def reason_to_stop(self) -> str | None:
        self.check_held()
        if self._answer == "cancel":
            return "cancelled on request"
        if self._answer == "forgotten":
            return "the ledger has lost this job"
        return "handed back by a worker that was told to stop" if self.stopping.is_set() else None

    def check(self) -> None:
        if reason := self.reason_to_stop:
            raise Interrupted(reason)

    def check_held(self) -> None:
        if self._answer == "fenced":
            raise Fenced


class StopCheck:
    """Tells a job that can pause whether to: because it was told to stop, or for a more urgent job.

    `outranked` asks the broker, so it is called only every so many `seconds`.
    """

    def __init__(
        self, lease: Tenure, outranked: Callable[[], bool], seconds: float = PRIORITY_SECONDS
    ) -> None:
        self._lease = lease
        self._outranked = outranked
        self._seconds = seconds
        self._asked_at = time.monotonic()

    def reason(self) -> str | None:
        """Why the job is to stop now, or None."""
        if reason := self._lease.reason_to_stop:
            return reason
        now = time.monotonic()
        if now - self._asked_at <= self._seconds:
            return None
        self._asked_at = now
        return OUTRANKED if self._outranked() else None
