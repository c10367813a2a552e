"""A worker's hold on a job. A thread renews it, and every commit checks its claim."""

import threading
import time
from typing import Self

from weylwalk.errors import ServiceError, log
from weylwalk.queue.ledger import Claim, Ledger
from weylwalk.support.tables import Keys

REPORT_SECONDS = 0.5


class Interrupted(Exception):
    """The work stops here, and the job goes back to the ledger."""


class Fenced(Exception):
    """The job is no longer this worker's: it was given to another, or deleted."""


class Lease:
    def __init__(self, ledger: Ledger, claim: Claim, seconds: float, stopping: threading.Event) -> None:
        self.ledger, self.claim, self.job, self.epoch = ledger, claim, claim.job, claim.epoch
        self._seconds, self._stopping = seconds, stopping
        self._answer, self._ended = "ok", threading.Event()
        self._fields: Keys = {}
        self._last: tuple[float, float, int] | None = None
        self._thread = threading.Thread(target=self._keep, name="lease", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *details: object) -> None:
        self._ended.set()
        self._thread.join()

    def _keep(self) -> None:
        while not self._ended.wait(min(REPORT_SECONDS, self._seconds / 5)):
            try:
                self.renew()
            except ServiceError as error:
                log.warning("cannot renew the lease on %s: %s", self.job, error)

    def renew(self, **fields: object) -> None:
        self._answer = self.ledger.renew(self.claim, self._seconds, self._fields | fields)

    def report(self, t_done: int, progress: float) -> None:
        """Note how far the work is. The rate and the ETA are those of the last few seconds."""
        now, fields = time.monotonic(), self._fields | {"t_done": t_done, "progress": progress}
        if self._last and progress > self._last[1]:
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
        if self._answer == "fenced":
            raise Fenced
        if self._answer == "cancel":
            return "cancelled on request"
        return "handed back by a worker that was told to stop" if self._stopping.is_set() else None

    def check(self) -> None:
        if reason := self.reason_to_stop:
            raise Interrupted(reason)

    def check_held(self) -> None:
        if self._answer == "fenced":
            raise Fenced

    def commit(self, name: str, item: Keys) -> None:
        if not self.ledger.commit(self.claim, name, item):
            raise Fenced
