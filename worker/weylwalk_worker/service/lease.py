"""A worker's hold on a job, or on some of its parts. A thread renews it."""

import threading
from collections.abc import Callable
from typing import Self

from weylwalk.errors import ServiceError, log
from weylwalk.queue.ledger import Claim, Ledger
from weylwalk.support.tables import Keys
from weylwalk_worker.service.tenure import Fenced, Tenure

REPORT_SECONDS = 0.5


class Overtaken(Exception):
    """Other workers have finished the parts that this one is computing."""


class Hold(Tenure):
    def __init__(self, ledger: Ledger, job: str, seconds: float, stopping: threading.Event) -> None:
        super().__init__(job, stopping)
        self.ledger, self.seconds, self._ended = ledger, seconds, threading.Event()
        self._thread = threading.Thread(target=self._keep, name="lease", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *details: object) -> None:
        self._ended.set()
        self._thread.join()

    def _keep(self) -> None:
        while not self._ended.wait(min(REPORT_SECONDS, self.seconds / 5)):
            try:
                self.renew()
            except ServiceError as error:
                log.warning("cannot renew the lease on %s: %s", self.job, error)


class Lease(Hold):
    """On a whole job. Every commit checks its claim."""

    def __init__(self, ledger: Ledger, claim: Claim, seconds: float, stopping: threading.Event) -> None:
        super().__init__(ledger, claim.job, seconds, stopping)
        self.claim, self.epoch = claim, claim.epoch

    def renew(self, **fields: object) -> None:
        self._answer = self.ledger.renew(self.claim, self.seconds, self._fields | fields)

    def on_parts(self) -> "PartLease":
        return PartLease(self.ledger, self.job, self.seconds, self.stopping)

    def commit(self, name: str, item: Keys) -> None:
        if not self.ledger.commit(self.claim, name, item):
            raise Fenced


class PartLease(Hold):
    """On parts of a job. Those that it still holds at the end are given back.

    `heard` is told, whenever the ledger says so, how many parts are still wanted.
    """

    def __init__(self, ledger: Ledger, job: str, seconds: float, stopping: threading.Event) -> None:
        super().__init__(ledger, job, seconds, stopping)
        self.wanted = 0
        self.heard: Callable[[int], None] = lambda wanted: None
        self._held: set[int] = set()
        self._gone: set[int] = set()
        self._latest: set[int] = set()

    def __exit__(self, *details: object) -> None:
        super().__exit__(*details)
        if self._held:
            self.ledger.release_parts(self.job, list(self._held))

    def renew(self, **fields: object) -> None:
        self._answer, wanted, gone = self.ledger.renew_parts(self.job, list(self._held), self.seconds)
        self._gone.update(gone)
        self._held.difference_update(gone)
        self.heard(wanted)

    def take(self, count: int, *, steal: bool = False) -> list[int]:
        self.wanted, parts = self.ledger.take_parts(self.job, count, self.seconds, steal=steal)
        self._gone.difference_update(parts)
        self._held.update(parts)
        self._latest = set(parts)
        self.heard(self.wanted)
        return parts

    def check_needed(self) -> None:
        """As `check`, for whatever computes the parts that were taken last."""
        self.check()
        if self._latest and self._latest <= self._gone:
            raise Overtaken

    def commit_part(self, part: int, item: Keys | None) -> bool:
        accepted = self.ledger.commit_part(self.job, part, item)
        self._held.discard(part)
        return accepted
