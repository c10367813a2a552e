"""A worker's hold on a job, or on some of its parts. A thread renews it."""

import threading
from collections.abc import Callable, Sequence
from typing import Self

from weylwalk.errors import ServiceError, log
from weylwalk.queue.copying import copy_to_store
from weylwalk.queue.ledger import Claim, Ledger
from weylwalk.store.base import Store
from weylwalk.store.items import commit_name
from weylwalk.store.journal import JobJournal
from weylwalk.support.tables import Keys
from weylwalk_worker.service.patience import PatientStore
from weylwalk_worker.service.tenure import Fenced, Tenure

REPORT_SECONDS = 0.5


class Overtaken(Exception):
    """Other workers have finished the parts that this one is computing."""


class Hold(Tenure):
    """A lease that a thread renews. Its `store` waits out an outage for as long as the lease is wanted."""

    def __init__(
        self, ledger: Ledger, store: Store, job: str, seconds: float, stopping: threading.Event
    ) -> None:
        super().__init__(job, stopping)
        self.ledger = ledger
        self.store = PatientStore(store, self)
        self.journal = JobJournal(self.store, job)
        self.seconds = seconds
        self._ended = threading.Event()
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

    def __init__(
        self, ledger: Ledger, store: Store, claim: Claim, seconds: float, stopping: threading.Event
    ) -> None:
        super().__init__(ledger, store, claim.job, seconds, stopping)
        self.claim, self.epoch = claim, claim.epoch

    def renew(self, **fields: object) -> None:
        self._answer = self.ledger.renew(self.claim, self.seconds, self._fields | fields)

    def on_parts(self) -> "PartLease":
        return PartLease(self.ledger, self.store, self.job, self.seconds, self.stopping)

    def note(self, **fields: object) -> None:
        """Set these fields of the job, in the ledger and in its journal."""
        if self.ledger.note(self.claim, fields) == "fenced":
            raise Fenced
        copy_to_store(self.ledger, self.store, self.job)

    def note_lost_work(self, explanation: str) -> None:
        super().note_lost_work(explanation)
        self.note(lost_work=explanation[:1000])

    def commit(self, item: Keys, superseded: Sequence[Keys] = ()) -> None:
        """Commit in the ledger, and then in the journal. If the ledger is lost, the journal alone has it."""
        name = commit_name(item)
        dropped = [old for old in superseded if commit_name(old) != name]
        if self.ledger.commit(self.claim, name, item, list(map(commit_name, dropped))) == "fenced":
            raise Fenced
        self.journal.commit(item)
        for old in dropped:
            self.journal.forget(old)

    def reconcile(self, items: list[Keys]) -> list[Keys]:
        """Give the ledger's `items` to the journal, and take from it what a ledger that lost its tail lacks.

        Returns all the items.
        """
        self.journal.catch_up(items)
        adopted = [item for item in self.journal.items(besides=items) if self.journal.holds(item)]
        self.recommit(adopted)
        return items + adopted

    def recommit(self, items: Sequence[Keys]) -> None:
        """Enter in the ledger items that the journal already has."""
        for item in items:
            if self.ledger.commit(self.claim, commit_name(item), item) == "fenced":
                raise Fenced


class PartLease(Hold):
    """On parts of a job. Those that it still holds at the end are given back.

    `heard` is told, whenever the ledger says so, how many parts are still wanted.
    """

    def __init__(
        self, ledger: Ledger, store: Store, job: str, seconds: float, stopping: threading.Event
    ) -> None:
        super().__init__(ledger, store, job, seconds, stopping)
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

    def note_progress(self) -> None:
        self.ledger.set_fields_without_claim(self.job, {"deaths": 0})

    def note_lost_work(self, explanation: str) -> None:
        super().note_lost_work(explanation)
        self.ledger.set_fields_without_claim(self.job, {"lost_work": explanation[:1000]})

    def check_not_stopped_or_overtaken(self) -> None:
        """As `check`, for whatever computes the parts that were taken last."""
        self.check()
        self.check_not_overtaken()

    def check_not_overtaken(self) -> None:
        """Raise if the parts that were taken last are no longer wanted, but not if the job is to stop."""
        self.check_held()
        if self._latest and self._latest <= self._gone:
            raise Overtaken

    def commit_part(self, part: int, item: Keys | None) -> bool:
        """Returns False if the part is not wanted. If the ledger is lost, the journal alone has it."""
        accepted = self.ledger.commit_part(self.job, part, item) != "fenced"
        self._held.discard(part)
        if accepted and item:
            self.journal.commit(item)
        return accepted
