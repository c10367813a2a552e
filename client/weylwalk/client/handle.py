"""What jobs and batches share: waiting, retrying and deleting."""

import math
import re
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from operator import methodcaller
from threading import Lock
from typing import Generic, TypeVar

from weylwalk.client.session import Session
from weylwalk.errors import (
    InputError,
    JobError,
    ServiceError,
    StoreError,
    UnreachableError,
    WaitTimeoutError,
    log,
)
from weylwalk.model.arguments import as_flag, as_real
from weylwalk.model.messages import brief
from weylwalk.queue.ledger import FINAL_STATES, Fields
from weylwalk.queue.releases import may_run
from weylwalk.queue.status import BatchStatus, Status, describe
from weylwalk.support.bar import progress_bar
from weylwalk.support.tables import Keys
from weylwalk.support.units import size_text

S = TypeVar("S", bound=Status | BatchStatus)

WAITING_PATIENCE = 3600
"""How long a waiting client outlasts a broker that is down, in seconds."""
QUIET_SECONDS = 10
_STUCK = re.compile(r"^waiting for (?!a free worker|the idle)")
"""After `QUIET_SECONDS`, a wait that may not end by itself says what it is for."""


def unknown(identifier: str) -> InputError:
    return InputError(
        f"unknown job id {identifier[:80]!r}; `weylwalk list` shows the jobs of this service, "
        "and `weylwalk recover` finds those that its ledger has lost"
    )


def _seconds(timeout: object) -> float:
    return math.inf if isinstance(timeout, float) and timeout == math.inf else as_real("timeout", timeout)


class Handle(Generic[S]):
    def __init__(self, client: Session, identifier: str) -> None:
        self._client, self._ledger, self.id = client, client._ledger, identifier

    def status(self) -> S:
        raise NotImplementedError

    def _poll(self) -> S:
        return self.status()

    def _why_waiting(self, job: str, fields: Fields) -> str:
        connected, starting = self._ledger.roll_call()
        workers = [worker for worker in connected if may_run(worker.get("version", "0"), fields)]
        if connected and not workers and not starting:
            return f"waiting for a worker of weylwalk {fields['needs']} or later: upgrade the connected ones"
        if fields["device"] == "gpu" and not any(worker["gpu"] for worker in workers):
            if any(starting.values()):
                return "waiting for a GPU worker that is starting"
            if workers:
                return "waiting for a GPU worker: none is connected"
        if not workers:
            return "waiting for a worker" + (" that is starting" if starting else ": none is connected")
        if all(worker.get("store_problem") for worker in workers):
            return f"waiting for the store: {workers[0]['store_problem']}"
        if fields["reason"].startswith("waiting"):
            return ""
        return f"waiting for a free worker, with {self._ledger.position(job) or 0} jobs ahead"

    def wait(self, timeout: float | None = None, *, progress: Callable[[S], None] | bool | None = None) -> S:
        """The status once the work has ended, however it ended.

        A long wait shows a bar, unless `progress` is False, or a function to call with each status instead.
        """
        timeout = None if timeout is None else _seconds(timeout)
        if not (progress is None or isinstance(progress, bool) or callable(progress)):
            raise InputError(
                f"progress must be True, False or a function of a status, found {brief(progress)}"
            )
        try:
            with progress_bar(progress is None or progress is True) as report:
                return self._wait(
                    timeout, progress if callable(progress) else lambda s: report(s.progress, describe(s))
                )
        except KeyboardInterrupt as interruption:
            lasting = " for as long as its client is open" if self._client._service else ""
            interruption.add_note(
                f'{self.id} goes on{lasting}. Get it back with client.job("{self.id}").result()'
            )
            raise

    def _wait(self, timeout: float | None, progress: Callable[[S], None]) -> S:
        started, before, said = time.monotonic(), self._ledger.patience, set()
        self._ledger.patience = (
            before
            if self._client._service
            else min(WAITING_PATIENCE, math.inf if timeout is None else timeout)
        )
        try:
            look = self.status
            while True:
                asked = time.monotonic()
                status, look = look(), self._poll
                progress(status)
                if status.state in FINAL_STATES:
                    return status
                self._client._check_service()
                now = time.monotonic()
                if timeout is not None and now - started > timeout:
                    raise WaitTimeoutError(f"{self.id} is still {status.state} after {timeout:g} s")
                if (
                    now - started > QUIET_SECONDS
                    and _STUCK.search(status.reason)
                    and status.reason not in said
                ):
                    said.add(status.reason)
                    log.warning("%s is %s", self.id, status.reason)
                time.sleep(max(min(0.25, 0.005 + (now - started) / 50), min(2, 10 * (now - asked))))
        finally:
            self._ledger.patience = before

    @contextmanager
    def _fetching(self, records: Sequence[Keys], progress: bool) -> Iterator[Callable[[int], None]]:
        """Yields what is told of the bytes of each file that has been copied, from any thread."""
        total, copied, lock = sum(item["bytes"] for record in records for item in record["items"]), 0, Lock()
        with progress_bar(progress) as report:

            def advance(size: int) -> None:
                nonlocal copied
                with lock:
                    copied += size
                    report(copied / total, f"{size_text(copied)} of {size_text(total)}")

            yield advance

    def _retry(self, jobs: Sequence[str], spec: Keys | None = None, *, damaged: bool = False) -> None:
        self._ledger.retry(jobs, spec, damaged=damaged)
        self._client._update_journals(jobs)
        self._client._messenger.wake(filter(None, self._ledger.field(jobs, "device")))

    def _retry_damaged(self) -> bool:
        """Queue again the jobs that are done and have a damaged item. Returns whether there were any."""
        status = self.status()
        jobs = status.jobs if isinstance(status, BatchStatus) else [status]
        damaged = self._client._damaged_jobs([job.id for job in jobs if job.state == "done"])
        if damaged:
            self._retry(damaged, damaged=True)
        return bool(damaged)

    def _delete(self, jobs: Sequence[str], batch: str, force: bool) -> None:
        # If the data cannot be reached or removed, the jobs stay listed.
        self._client._store.exists(f"jobs/{jobs[0]}/result.json")
        self._client._change_store(lambda store: store.require_removable(f"jobs/{jobs[0]}"))
        uploads = self._ledger.uploads_of(jobs)
        if not self._ledger.delete(jobs, batch=batch, force=as_flag("force", force)):
            raise InputError(f"{self.id} is running: cancel it first, or delete it by force")
        unused = [f"uploads/{upload}" for upload in uploads if not self._ledger.upload_in_use(upload)]
        problems = []
        for prefix in (*unused, *(f"jobs/{job}" for job in jobs)):
            try:
                self._client._change_store(methodcaller("remove", prefix))
            except (StoreError, ServiceError) as error:
                problems.append(error)
                if isinstance(error, ServiceError | UnreachableError):
                    break
        self._client._update_journals([batch] if batch else jobs)
        if problems:
            raise StoreError(f"{self.id} is forgotten, but some of its data is still there: {problems[0]}")


def require_done(status: Status | BatchStatus) -> None:
    if isinstance(status, Status) and status.refused:
        raise InputError(status.reason)
    if status.state == "cancelled":
        raise JobError(f"{status.id} was cancelled")
    if status.state != "done":
        raise JobError(f"{status.id} {status.state}: {status.reason}")
