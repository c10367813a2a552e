"""Rebuilding a lost ledger from the store. It adds what the ledger lacks, and may run at any time."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from weylwalk.client.identity import claim_store
from weylwalk.errors import InputError, StoreError, UnreachableError, log
from weylwalk.model.kinds import parse_spec
from weylwalk.queue.ledger import BATCH_ID, ID, Fields, Ledger, as_fields
from weylwalk.queue.status import ledger_fields
from weylwalk.store.base import BATCHES, Store
from weylwalk.store.items import commit_name
from weylwalk.store.journal import BatchJournal, JobJournal
from weylwalk.store.records import RECORD, Record
from weylwalk.support.tables import Keys

RECOVERED = "recovered from the store"


@dataclass
class RecoveryReport:
    """What was taken into the ledger.

    `jobs` counts the jobs in each state. `unreadable` lists the folders that do not say what they hold.
    `missing` lists the jobs that are done by the ledger's account, and have no folder in the store.
    """

    jobs: dict[str, int] = field(default_factory=dict)
    batches: int = 0
    unreadable: list[str] = field(default_factory=list)
    missing: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _FoundJob:
    """A job as the store describes it."""

    identifier: str
    fields: Fields
    items: list[Keys]


@contextmanager
def _unless_unreadable() -> Iterator[None]:
    """Log an error that concerns one folder, and go on. An outage of the whole store is still raised."""
    try:
        yield
    except UnreachableError:
        raise
    except (StoreError, InputError) as error:
        log.warning("%s", error)


def _uploads_of(result: Record) -> list[str]:
    with suppress(InputError):
        return list(getattr(parse_spec(result["kind"], result["job"]), "uploads", {}).values())
    return []


def _entry_of(result: Record) -> Fields:
    """The fields of a job whose result is all that is left, as of one that weylwalk 0.1 or 0.2 ran."""
    return as_fields(
        ledger_fields(
            result["kind"],
            result["job"],
            parameters=result.get("parameters"),
            uploads=_uploads_of(result),
            submitted=result["submitted"],
        )
    )


def _fields_of_done(result: Record, finished: float) -> Fields:
    """What a job's result adds to its entry."""
    return as_fields(
        {
            "state": "done",
            "reason": "",
            "t_done": result["job"]["t"],
            "progress": 1,
            "finished": finished,
            "plan": {name: result[name] for name in ("method", "device", "reason")},
            **{name: result[name] for name in ("worker", "attempts", "timings", "package_version")},
        }
    )


def _was_retried(entry: Fields, result: Record) -> bool:
    """Whether the job was queued again after it had written this result."""
    attempts = int(entry.get("attempts", 0))
    if attempts == result["attempts"]:
        return entry["state"] not in ("running", "done")
    return bool(attempts > result["attempts"])


class Recovery:
    """One pass over the store, which takes into the ledger the jobs and batches that it lacks."""

    def __init__(self, ledger: Ledger, store: Store) -> None:
        self._ledger = ledger
        self._store = store
        self._report = RecoveryReport()

    def _lacks(self, identifier: str) -> bool:
        present = self._ledger.batch if BATCH_ID.fullmatch(identifier) else self._ledger.job
        return not present(identifier) and not self._ledger.was_deleted(identifier)

    def _is_behind(self, job: str) -> bool:
        """Whether the job has ended in the ledger, and the store knows of a later try."""
        fields = self._ledger.job(job)
        if "finished" not in fields:
            return False
        journal = JobJournal(self._store, job)
        records = filter(None, (journal.entry(), journal.result()))
        return any(int(record["attempts"]) > int(fields["attempts"]) for record in records)

    def _restore_batches(self) -> dict[str, Fields]:
        """Take in the batches. Returns the entries that their jobs had when they were submitted."""
        entries: dict[str, Fields] = {}
        for batch in filter(BATCH_ID.fullmatch, self._store.names(BATCHES)):
            if self._ledger.was_deleted(batch):
                continue
            journal = BatchJournal(self._store, batch)
            record = None
            with _unless_unreadable():
                record = journal.read()
            if record is None:
                if self._lacks(batch):
                    self._report.unreadable.append(journal.prefix)
                continue
            dropped = map(self._ledger.was_dropped, record["entries"])
            if self._lacks(batch) and self._ledger.has_held(batch) and all(dropped):
                self._ledger.note_deleted(batch)  # A client of weylwalk 0.1 or 0.2 has deleted it.
                continue
            for job in journal.deleted():
                self._ledger.note_deleted(job, batch)
            fingerprint = next((entry["fingerprint"] for entry in record["entries"].values()), "")
            self._report.batches += self._ledger.restore_batch(record["batch"], fingerprint)
            entries |= record["entries"]
        return entries

    def _read_job(self, job: str, entry_in_batch: Fields | None) -> _FoundJob | None:
        """The job as its folder describes it, or None if nothing says what it is."""
        journal = JobJournal(self._store, job)
        result = journal.result()
        entry = journal.entry()
        if not (entry or result or journal.last_epoch()) and self._ledger.was_dropped(job):
            # A client of weylwalk 0.1 or 0.2 has deleted it, and has removed its folder.
            self._ledger.note_deleted(job, (entry_in_batch or {}).get("batch", ""))
            return None
        entry = entry or entry_in_batch or (_entry_of(result) if result else None)
        if entry is None:
            self._report.unreadable.append(f"jobs/{job}")
            return None
        fields = {"attempts": "0", "state": "queued", **entry}
        fields["epoch"] = str(max(int(entry.get("epoch", 0)), journal.last_epoch()))
        if result:
            finished = self._store.usage(f"jobs/{job}", RECORD).modified
            if not _was_retried(fields, result) and all(map(journal.holds, result["items"])):
                return _FoundJob(job, fields | _fields_of_done(result, finished), result["items"])
            fields = _fields_of_done(result, finished) | fields
        if fields["state"] not in ("failed", "cancelled"):
            fields |= {"state": "queued", "reason": RECOVERED}
        return _FoundJob(job, fields, [item for item in journal.items() if journal.holds(item)])

    def _try_job(self, job: str, entry_in_batch: Fields | None) -> _FoundJob | None:
        """Read a job that the ledger needs. A folder that may not be read holds up no other."""
        with _unless_unreadable():
            return self._read_job(job, entry_in_batch) if self._lacks(job) or self._is_behind(job) else None
        self._report.unreadable.append(f"jobs/{job}")
        return None

    def run(self) -> RecoveryReport:
        """Take in the batches, and then the jobs in the order in which they were submitted."""
        claim_store(self._ledger, self._store)
        entries = self._restore_batches()
        done = {job.id for job in self._ledger.overview() if job.state == "done"}
        folders = list(filter(ID.fullmatch, self._store.names("jobs")))
        self._report.missing = sorted(done - set(folders))
        in_store = dict.fromkeys([*entries, *folders])
        read = (self._try_job(job, entries.get(job)) for job in in_store)
        states: Counter[str] = Counter()
        for job in sorted(filter(None, read), key=lambda job: float(job.fields["submitted"])):
            items = {commit_name(item): item for item in job.items}
            if self._ledger.restore(job.identifier, job.fields, items):
                states[job.fields["state"]] += 1
        self._report.jobs = dict(states)
        return self._report
