"""Matching a store with its ledger, by the random name in the store's file `identity`."""

from weylwalk.errors import StoreError, log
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


def claim_store(ledger: Ledger, store: Store) -> None:
    """Make sure that `store` is the ledger's. A ledger that names none is given this one."""
    identity = store.read_identity()
    expected = ledger.settings().get("store_id") or store.identity or identity
    if not expected:
        raise StoreError(f"{store.location} is not the store of any service: it has no file `{IDENTITY}`")
    if identity != expected and not restore_identity(ledger, store, expected):
        raise StoreError(
            f"{store.location} is not the store of the service at {ledger.address}: is its disk mounted?"
        )
    ledger.name_store(store.location, expected)
