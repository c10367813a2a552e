"""Copying the ledger's entries to their journals in the store.

Whoever changes an entry copies it at once, if they can. The ledger also lists it as uncopied, so that the
gateway or a worker makes up for whoever could not.
"""

import threading
import time

from weylwalk.errors import WeylwalkError, log
from weylwalk.queue.ledger import BATCH_ID, Ledger
from weylwalk.store.base import Store
from weylwalk.store.journal import BatchJournal, JobJournal

_AT_ONCE = 50
_PAUSE_SECONDS = 1.0
_ABSENT = "absent"


def _copy_job(ledger: Ledger, store: Store, job: str) -> str:
    """Returns the revision that was copied."""
    fields, items = ledger.with_items(job)
    if not fields:
        if ledger.was_deleted(job):
            batch = ledger.former_batch(job)
            if batch and ledger.batch(batch):
                BatchJournal(store, batch).note_deleted(job)
            store.remove(f"jobs/{job}")
        return _ABSENT
    journal = JobJournal(store, job)
    journal.write_entry(fields)
    # Workers of weylwalk 0.1 and 0.2 note no commits, and never set `needs`.
    if items and "needs" not in fields and fields["state"] != "done":
        journal.catch_up(items)
    return fields.get("revision", "")


def _copy_batch(ledger: Ledger, store: Store, batch: str) -> str:
    """Returns the revision that was copied. A batch has only one, which is empty."""
    journal = BatchJournal(store, batch)
    record = ledger.batch(batch, with_key=True)
    if record is None:
        if ledger.was_deleted(batch):
            store.remove(journal.prefix)
        return _ABSENT
    entries = zip(record["jobs"], ledger.jobs(record["jobs"]), strict=True)
    journal.write(record, {job: fields for job, fields in entries if fields})
    return ""


def copy_to_store(ledger: Ledger, store: Store, identifier: str) -> None:
    """Bring the journal of a job or a batch up to date.

    Two processes may copy at once. So each copies again, until what it wrote is the present revision.
    """
    copy = _copy_batch if BATCH_ID.fullmatch(identifier) else _copy_job
    while not ledger.copied(identifier, copy(ledger, store, identifier)):
        continue


def _copy_uncopied(ledger: Ledger, store: Store) -> int:
    """Copy some of what is due, and return how many were."""
    # A ledger that has been lost names no store, and one that names another is not ours to copy.
    if store.identity and ledger.name_store(store.location, store.identity) != store.identity:
        return 0
    due = ledger.take_uncopied(_AT_ONCE)
    for identifier in due:
        try:
            copy_to_store(ledger, store, identifier)
        except Exception as error:  # One entry that cannot be copied must not end the thread.
            log.warning("the journal of %s is not up to date yet: %s", identifier, error)
    return len(due)


def keep_copying(ledger: Ledger, store: Store) -> None:
    """Start a thread that copies whatever others have left uncopied, for as long as this process lives."""

    def work() -> None:
        while True:
            try:
                if _copy_uncopied(ledger, store) == _AT_ONCE:
                    continue
            except WeylwalkError:
                pass  # The broker is away, which others report.
            except Exception:
                log.exception("copying the journals failed, and goes on")
            time.sleep(_PAUSE_SECONDS)

    threading.Thread(target=work, name="journals", daemon=True).start()
