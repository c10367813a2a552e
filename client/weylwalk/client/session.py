"""A client's connections: to the ledger, the workers and the store."""

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Self

from weylwalk.client.damage import damaged_jobs
from weylwalk.client.embedded import EmbeddedService
from weylwalk.errors import DeniedError, ServiceError, WeylwalkError
from weylwalk.queue.connection import Connection
from weylwalk.queue.copying import copy_to_store
from weylwalk.queue.ledger import Ledger
from weylwalk.queue.messages import Messenger
from weylwalk.store.base import IDENTITY, Store
from weylwalk.store.local import LocalStore
from weylwalk.store.opening import open_store

if TYPE_CHECKING:
    from weylwalk.store.remote import GatewayStore

_MOST_JOURNALS = 100
"""A client that changes more jobs at once does not wait for all their journals."""


class Session:
    """What a client shares with the jobs and batches that it hands out."""

    _service: EmbeddedService | None = None
    _closed = False

    @classmethod
    def _beside(cls, broker: str, store: Store) -> Self:
        """For a process of the service itself, which has the store open and must not wait out an outage."""
        session = cls.__new__(cls)
        session._open(Connection(broker))
        session._ledger.patience, session.__dict__["_store"] = 1, store
        return session

    def _open(self, connection: Connection) -> None:
        self._connection, self._ledger = connection, Ledger(connection.broker)
        self._ledger.settings()
        self._messenger = Messenger(connection.broker)

    @cached_property
    def _store(self) -> Store:
        """The store's own directory if this machine sees it; otherwise the gateway, or S3."""
        connection, settings = self._connection, self._ledger.settings()
        location = connection.store or settings.get("store")
        if location and "://" not in location:
            store = LocalStore(location)
            if os.access(store.root / IDENTITY, os.R_OK) and store.read_identity() == settings.get(
                "store_id"
            ):
                store.identity = settings["store_id"]
                return store
        if connection.gateway:
            return self._gateway
        if location and "://" in location:
            return open_store(location)
        problem = (
            f"this machine does not see the store {location}"
            if location
            else "no worker has named a store yet"
        )
        raise ServiceError(f"{problem}, and the connection has no gateway")

    @cached_property
    def _gateway(self) -> "GatewayStore":
        from weylwalk.store.remote import GatewayStore

        return GatewayStore(self._connection.gateway or "", self._connection.token or "")

    def _change_store(self, change: Callable[[Store], None]) -> None:
        """Through the gateway, if this user can read the store's directory but not write to it."""
        try:
            change(self._store)
        except DeniedError:
            if not self._connection.gateway:
                raise
            change(self._gateway)

    def _owns_store(self) -> bool:
        """Whether the store is a directory of this user. Workers could not write in folders of another."""
        location = self._connection.store or self._ledger.settings().get("store", "")
        if not location or "://" in location or os.name != "posix":
            return False
        with suppress(OSError, ServiceError):
            return isinstance(self._store, LocalStore) and self._store.root.stat().st_uid == os.geteuid()
        return False

    def _update_journals(self, identifiers: Sequence[str]) -> None:
        """Copy changed entries of the ledger to the store. The service sees to whatever this leaves."""
        identifiers = identifiers[:_MOST_JOURNALS]
        with suppress(WeylwalkError):
            if len(identifiers) == 1 and self._owns_store():
                copy_to_store(self._ledger, self._store, identifiers[0])
            elif self._connection.gateway:
                self._gateway.copy_to_journals(identifiers)

    def _damaged_jobs(self, jobs: Sequence[str]) -> list[str]:
        """Those with a damaged item. From a laptop, the gateway reads the data, so that none travels."""
        from weylwalk.store.remote import GatewayStore

        if isinstance(self._store, GatewayStore):
            return self._store.post("verify", {"ids": list(jobs)})["damaged"]
        return damaged_jobs(self._ledger, self._store, jobs)

    def _check_service(self) -> None:
        if self._closed:
            raise ServiceError("this client is closed")
        if self._service:
            self._service.check()
