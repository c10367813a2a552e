"""Submitted jobs and batches."""

import json
import math
import os
import re
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from operator import methodcaller
from pathlib import Path
from typing import TYPE_CHECKING, Any

from weylwalk.errors import (
    InputError,
    JobError,
    ServiceError,
    StoreError,
    UnreachableError,
    WaitTimeoutError,
    log,
)
from weylwalk.model.arguments import as_flag, as_path, as_real
from weylwalk.model.fields import brief
from weylwalk.model.sweep import combinations
from weylwalk.queue.ledger import FINAL_STATES, Fields
from weylwalk.queue.status import BatchStatus, Status, result_record
from weylwalk.store.fetch import fetch_result, prepare_directory
from weylwalk.store.local import write_atomically
from weylwalk.store.result import (
    BATCH_RECORD,
    BatchResult,
    Record,
    Result,
    deleted_record,
    encode_record,
    member_name,
    open_result,
)

if TYPE_CHECKING:
    from weylwalk.client import Client

WAITING_PATIENCE = 3600
"""How long a waiting client outlasts a broker that is down, in seconds."""
QUIET_SECONDS = 10
_STUCK = re.compile(r"^waiting for (?!a free worker|the idle)")
"""After `QUIET_SECONDS`, a wait that may not end by itself says what it is for."""


def unknown(identifier: str) -> InputError:
    return InputError(f"unknown job id {identifier[:80]!r}; `weylwalk list` shows the jobs of this service")


def _seconds(timeout: object) -> float:
    return math.inf if isinstance(timeout, float) and timeout == math.inf else as_real("timeout", timeout)


class _Handle:
    def __init__(self, client: "Client", identifier: str) -> None:
        self._client, self._ledger, self.id = client, client._ledger, identifier

    def status(self) -> Any:
        raise NotImplementedError

    def _poll(self) -> Any:
        return self.status()

    def _why_waiting(self, job: str, fields: Fields) -> str:
        workers, starting = self._ledger.roll_call()
        if fields["device"] == "gpu" and not any(worker["gpu"] for worker in workers):
            if any(starting.values()):
                return "waiting for a GPU worker that is starting"
            if workers:
                return "waiting for a GPU worker: none is connected"
        if not workers:
            return "waiting for a worker" + (" that is starting" if starting else ": none is connected")
        if fields["reason"].startswith("waiting"):
            return ""
        return f"waiting for a free worker, with {self._ledger.position(job) or 0} jobs ahead"

    def wait(self, timeout: float | None = None, *, progress: Callable[[Any], None] | None = None) -> Any:
        """The status once the work has ended, however it ended. `progress` is called with each status."""
        timeout = None if timeout is None else _seconds(timeout)
        if progress is not None and not callable(progress):
            raise InputError(f"progress must be a function of a status, found {brief(progress)}")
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
                if progress:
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

    def _retry(self, jobs: Sequence[str]) -> None:
        self._ledger.retry(jobs)
        devices = zip(jobs, self._ledger.field(jobs, "device"), strict=True)
        self._client._messenger.wake((job, device) for job, device in devices if device)

    def _delete(self, jobs: Sequence[str], batch: str, force: bool) -> None:
        # If the data cannot be reached or removed, the jobs stay listed.
        self._client._store.exists(f"jobs/{jobs[0]}/result.json")
        self._client._change_store(lambda store: store.require_removable(f"jobs/{jobs[0]}"))
        uploads = {
            upload for text in self._ledger.field(jobs, "uploads") for upload in json.loads(text or "[]")
        }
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
        if problems:
            raise StoreError(f"{self.id} is forgotten, but some of its data is still there: {problems[0]}")


def require_done(status: Status | BatchStatus) -> None:
    if isinstance(status, Status) and status.refused:
        raise InputError(status.reason)
    if status.state == "cancelled":
        raise JobError(f"{status.id} was cancelled")
    if status.state != "done":
        raise JobError(f"{status.id} {status.state}: {status.reason}")


class Job(_Handle):
    def status(self) -> Status:
        if not (fields := self._ledger.job(self.id)):
            raise unknown(self.id)
        if fields["state"] == "queued":
            fields["reason"] = "; ".join(filter(None, (self._why_waiting(self.id, fields), fields["reason"])))
        return Status.of(self.id, fields)

    def _record(self) -> dict[str, Any]:
        fields, items = self._ledger.with_items(self.id)
        if not fields:
            raise unknown(self.id)
        return result_record(self.id, fields, items)

    def result(self, timeout: float | None = None, *, partial: bool = False) -> Result:
        """Wait for the job, and open its result in the store. With `partial`, open what is there now."""
        if not as_flag("partial", partial):
            require_done(self.wait(timeout))
        return Result(self._record(), self._client._store, f"jobs/{self.id}/")

    def _fetch(self, directory: Path, **options: Any) -> None:
        fetch_result(self._record(), self._client._store, f"jobs/{self.id}/", directory, **options)

    def fetch(self, directory: str | os.PathLike[str], *, overwrite: bool = False) -> Result:
        """Copy what the job has stored so far. Fetching again adds what is new, and repairs damage."""
        self.status()
        directory = as_path("directory", directory)
        prepare_directory(directory, self.id, overwrite=as_flag("overwrite", overwrite))
        self._fetch(directory)
        return open_result(directory)

    def cancel(self) -> None:
        """Ask the job to stop. It keeps its snapshots, and `retry` resumes it."""
        if not self._ledger.cancel([self.id])[0]:
            raise unknown(self.id)

    def retry(self) -> None:
        """Queue a failed or cancelled job again, from its last checkpoint."""
        status = self.status()
        if status.state not in ("failed", "cancelled"):
            raise InputError(f"{self.id} is {status.state}; only a failed or cancelled job can be retried")
        self._retry([self.id])

    def delete(self, *, force: bool = False) -> None:
        """Forget the job and remove its data. Unless `force` is given, it must not be running."""
        self.status()
        self._delete([self.id], "", force)

    def __repr__(self) -> str:
        if self._client._closed or not (fields := self._ledger.job(self.id)):
            return f"<Job {self.id}>"
        status = Status.of(self.id, fields)
        return f"<Job {self.id} {status.state}: {status.kind}, t={status.t_done}/{status.t}>"


class Batch(_Handle):
    """The jobs of a sweep, in the order of `parameters`."""

    def __init__(self, client: "Client", record: dict[str, Any]) -> None:
        super().__init__(client, record["id"])
        self._description = {"format": "weylwalk-batch", **record}
        self.jobs = [Job(client, identifier) for identifier in record["jobs"]]
        self._ended: dict[str, Status] = {}
        self._present_count = len(self.jobs)

    def __len__(self) -> int:
        return len(self.jobs)

    def __iter__(self) -> Iterator[Job]:
        return iter(self.jobs)

    @property
    def parameters(self) -> list[dict[str, Any]]:
        return combinations(dict(self._description["axes"]))

    def _require_known(self, present: int) -> None:
        """A batch goes on without some of its jobs, but not without all of them."""
        if not present:
            if self._ledger.batch(self.id) is None:
                raise unknown(self.id)
            raise InputError(f"every job of {self.id} has been deleted")

    def _poll(self) -> BatchStatus:
        """Jobs that are done are not asked for again, unless another one has gone."""
        ids = [job.id for job in self.jobs if job.id not in self._ended]
        entries = {i: fields for i, fields in zip(ids, self._ledger.jobs(ids), strict=True) if fields}
        if self._ended and len(entries) + len(self._ended) < self._present_count:
            return self.status()
        found = {i: Status.of(i, fields) for i, fields in entries.items()}
        self._ended |= {i: status for i, status in found.items() if status.state == "done"}
        found |= self._ended
        self._require_known(len(found))
        self._present_count = len(found)
        status = BatchStatus.of(self.id, [found[job.id] for job in self.jobs if job.id in found])
        if status.counts["queued"] and not status.counts["running"] and not status.reason:
            first = next(job.id for job in status.jobs if job.state == "queued")
            return replace(status, reason=self._why_waiting(first, entries[first]) or found[first].reason)
        return status

    def status(self) -> BatchStatus:
        self._ended.clear()
        return self._poll()

    def _present(self, *states: str) -> list[Job]:
        return [Job(self._client, job.id) for job in self.status().jobs if not states or job.state in states]

    def _records(self, jobs: Sequence[Job]) -> list[Record]:
        ids = [job.id for job in jobs]
        return [
            result_record(i, fields, items) if fields else deleted_record(i)
            for i, (fields, items) in zip(ids, self._ledger.all_with_items(ids), strict=True)
        ]

    def _open(self, record: Record) -> Result:
        return Result(record, self._client._store, f"jobs/{record['id']}/")

    def result(self, timeout: float | None = None, *, partial: bool = False) -> BatchResult:
        """Wait for all the jobs. A failed or deleted one raises nothing: its result says so."""
        if as_flag("partial", partial):
            self.status()
            return BatchResult(self._description, lambda i: self._open(self._records([self.jobs[i]])[0]))
        self.wait(timeout)
        records = self._records(self.jobs)
        return BatchResult(self._description, lambda i: self._open(records[i]))

    def _fetch(self, directory: Path, **options: Any) -> None:
        records = self._records(self.jobs)
        deleted = [index for index, record in enumerate(records) if record["state"] == "deleted"]
        self._require_known(len(records) - len(deleted))
        write_atomically(directory / BATCH_RECORD, encode_record(self._description | {"deleted": deleted}))
        for index, record in enumerate(records):
            if record["state"] != "deleted":
                prefix, target = f"jobs/{record['id']}/", directory / member_name(index)
                fetch_result(record, self._client._store, prefix, target, **options)

    def fetch(self, directory: str | os.PathLike[str], *, overwrite: bool = False) -> BatchResult:
        self.status()
        directory = as_path("directory", directory)
        prepare_directory(directory, self.id, overwrite=as_flag("overwrite", overwrite))
        self._fetch(directory)
        return open_result(directory)

    def cancel(self) -> None:
        self._require_known(sum(map(bool, self._ledger.cancel([job.id for job in self.jobs]))))

    def retry(self) -> None:
        if not (jobs := self._present("failed", "cancelled")):
            raise InputError(f"{self.id} has no failed or cancelled job to retry")
        self._retry([job.id for job in jobs])

    def delete(self, *, force: bool = False) -> None:
        if self._ledger.batch(self.id) is None:
            raise unknown(self.id)
        self._delete([job.id for job in self.jobs], self.id, force)

    def __repr__(self) -> str:
        counts = {}
        with suppress(InputError):
            counts = {} if self._client._closed else self.status().counts
        return (
            f"<Batch {self.id}: {len(self)} jobs"
            + "".join(f", {n} {state}" for state, n in counts.items() if n)
            + ">"
        )
