"""A store that waits out an outage, so that a job keeps what it has computed."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TypeVar

from weylwalk.errors import UnreachableError, log
from weylwalk.store.base import Put, Store
from weylwalk_worker.service.tenure import Tenure

LEAST_PATIENCE_SECONDS = 10
MOST_PATIENCE_SECONDS = 300
"""A job waits for as long as it has run, within these limits.

Then it is handed back, since another worker may still reach the store.
"""

T = TypeVar("T")


class PatientStore(Store):
    """Every operation of a store can be repeated. The wait ends if the job is cancelled or has to stop."""

    def __init__(self, store: Store, lease: Tenure) -> None:
        self._store: Store = store._store if isinstance(store, PatientStore) else store
        self._lease = lease
        self.location = store.location
        self.identity = store.identity
        self._waiting = threading.Lock()
        self._opened_at = time.monotonic()

    def _persist(self, operation: Callable[..., T], *arguments: object) -> T:
        try:
            return operation(*arguments)
        except UnreachableError:
            now = time.monotonic()
            deadline = now + min(max(now - self._opened_at, LEAST_PATIENCE_SECONDS), MOST_PATIENCE_SECONDS)
        # One of the writing threads tries, and speaks, for all.
        with self._waiting:
            said = False
            while True:
                self._lease.check()
                try:
                    result = operation(*arguments)
                    break
                except UnreachableError as error:
                    if time.monotonic() > deadline:
                        raise
                    if not said:
                        log.warning("%s is waiting for the store: %s", self._lease.job, error)
                        self._lease.renew(reason=f"waiting for the store: {error}")
                    said = True
                    time.sleep(0.5)
            if said:
                self._lease.renew(reason="")
            return result

    def require_identity(self) -> None:
        self._persist(self._store.require_identity)

    def get(self, key: str) -> bytes:
        return self._persist(self._store.get, key)

    def exists(self, key: str) -> bool:
        return self._persist(self._store.exists, key)

    def names(self, prefix: str) -> list[str]:
        return self._persist(self._store.names, prefix)

    def put(self, key: str, *parts: bytes) -> None:
        self._persist(self._store.put, key, *parts)

    def put_spare(self, key: str, data: bytes) -> None:
        self._persist(self._store.put_spare, key, data)

    def remove(self, prefix: str) -> None:
        self._persist(self._store.remove, prefix)

    def discard(self, prefix: str, name: str) -> None:
        self._persist(self._store.discard, prefix, name)

    def remove_partial(self, prefix: str) -> None:
        self._persist(self._store.remove_partial, prefix)

    @contextmanager
    def publish(self, prefix: str) -> Iterator[Put]:
        self.require_identity()
        with self._store.publish(prefix) as put:
            yield partial(self._persist, put)
