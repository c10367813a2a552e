"""Jobs in parts, which any free worker may take: the planes of a table, and the members of an ensemble.

The worker that has claimed the job leads. It says which parts are wanted, computes some as any helper does,
and makes the result once there are all.
"""

import secrets
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

from weylwalk.errors import StoreError
from weylwalk.store.base import Store
from weylwalk.store.journal import JobJournal
from weylwalk.store.part_progress import PART_CHECKPOINTS
from weylwalk.support.tables import Keys
from weylwalk_worker.service.lease import Lease, Overtaken, PartLease
from weylwalk_worker.service.tenure import OUTRANKED, PRIORITY_SECONDS, Fenced, Interrupted

PARTS = "parts"
"""The folder, in a job's own, that helpers write to."""
WORTH_SHARING = 1.0
"""Less work than this, in seconds on one core, would be over before a helper was ready."""
_UNWRITTEN = 2

Write = Callable[[Store, str], Keys]


def remove_parts(store: Store, job: str) -> None:
    """Remove the parts of a job that is done, with their checkpoints and their notes in the journal."""
    JobJournal(store, job).forget_parts()
    store.remove(f"jobs/{job}/{PART_CHECKPOINTS}")
    store.remove(f"jobs/{job}/{PARTS}")


class Work(Protocol):
    @property
    def width(self) -> int:
        """How many parts keep this worker's device busy."""

    def compute(self, parts: Sequence[int]) -> Iterator[tuple[int, Write | None]]:
        """Each part, with what stores it under a prefix; or with None, if it has been stored elsewhere."""

    def stored(self, part: int) -> None:
        """Called once a part has been committed, by this worker or by another."""


@dataclass(frozen=True)
class Colleagues:
    """What a worker knows of the others: its own `name`, how to `call` them, and if it is `outranked`."""

    name: str
    call: Callable[[], object]
    outranked: Callable[[], bool]


class Stint:
    """One worker's turn at a job's parts. Each is written while the next is being computed."""

    def __init__(self, hold: PartLease, store: Store, colleagues: Colleagues, device: str) -> None:
        self._hold, self._store, self._colleagues, self._device = hold, store, colleagues, device
        self._writing: deque[Future[None]] = deque()
        self._writer = ThreadPoolExecutor(1, "parts")

    def _publish(self, work: Work, part: int, write: Write | None) -> None:
        path = f"{PARTS}/{part}-{secrets.token_hex(6)}.zarr"
        prefix, own = (
            f"jobs/{self._hold.job}/{path}",
            {"worker": self._colleagues.name, "device": self._device},
        )
        item = write and write(self._store, prefix) | own | {"path": path}
        self._store.require_identity()
        if not self._hold.commit_part(part, item) and item:
            with suppress(StoreError):
                self._store.remove(prefix)
        work.stored(part)

    def _await_writes(self, leaving: int = 0) -> None:
        while len(self._writing) > leaving:
            self._writing.popleft().result()

    def _compute(self, work: Work, parts: Sequence[int]) -> None:
        with suppress(Overtaken):
            for part, write in work.compute(parts):
                self._writing.append(self._writer.submit(self._publish, work, part, write))
                self._await_writes(_UNWRITTEN)

    def help(self, work: Work) -> None:
        """Until no part is free, or a more urgent job waits."""
        with self._hold, self._writer:
            while not self._hold.reason_to_stop and (parts := self._hold.take(work.width)):
                self._compute(work, parts)
                if self._colleagues.outranked():
                    break
            self._await_writes()

    def lead(self, work: Work, lease: Lease, wanted: Sequence[int], seconds: float, **fields: object) -> None:
        """Until there are all the `wanted` parts, which take one core so many `seconds`.

        It waits for another worker's part only as long as it would take itself. So a helper that is slow, or
        dead, holds nothing up.
        """
        hold, shared = self._hold, int(seconds > WORTH_SHARING)
        if not lease.ledger.want_parts(lease.claim, wanted, fields | {"shared": shared}):
            raise Fenced
        to_call, patience, idle_since = shared, 0.0, time.monotonic()
        with hold, self._writer:
            while True:
                lease.check()
                steal = not self._writing and time.monotonic() - idle_since > patience
                parts = hold.take(work.width) or (hold.take(work.width, steal=True) if steal else [])
                if not hold.wanted:
                    return self._await_writes()
                if parts:
                    if to_call and hold.wanted > len(parts):
                        self._colleagues.call()
                    started, to_call = time.monotonic(), 0
                    self._compute(work, parts)
                    patience, idle_since = time.monotonic() - started, time.monotonic()
                    if hold.wanted > len(parts) and self._colleagues.outranked():
                        raise Interrupted(OUTRANKED)
                elif self._writing:
                    self._await_writes()
                elif patience > PRIORITY_SECONDS and self._colleagues.outranked():
                    raise Interrupted(OUTRANKED)
                else:
                    time.sleep(min(0.25, 0.002 + patience / 50))
