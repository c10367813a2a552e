"""Mending a store that has lost the file that tells it from any other."""

from weylwalk.errors import log
from weylwalk.queue.ledger import ID, Ledger
from weylwalk.store.base import IDENTITY, Store
from weylwalk.store.journal import JobJournal
from weylwalk.store.opening import open_store


def restore_identity(ledger: Ledger, store: Store, identity: str) -> bool:
    """Write the file `identity` again if the store holds one of the ledger's jobs. Returns whether it did.

    An empty directory in the place of a lost mount holds none, and neither does another service's store.
    """
    unchecked = open_store(store.location)
    for job in filter(ID.fullmatch, unchecked.names("jobs")):
        if ledger.job(job) and JobJournal(unchecked, job).entry():
            unchecked.put(IDENTITY, identity.encode())
            log.warning("%s had lost its file `%s`, which is written again", store.location, IDENTITY)
            return True
    return False
