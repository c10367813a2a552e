"""A submitted sweep."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from weylwalk.client.handle import Handle, unknown
from weylwalk.client.job import Job
from weylwalk.client.session import Session
from weylwalk.errors import DamagedError, InputError
from weylwalk.model.arguments import as_flag, as_path
from weylwalk.model.messages import brief
from weylwalk.model.sweep import combinations
from weylwalk.queue.status import BatchStatus, Status, describe, result_record
from weylwalk.results.fetch import first_few, lock_directory, prepare_directory
from weylwalk.results.opening import member_name, open_batch_result, result_of
from weylwalk.results.result import BatchResult, Result, deleted_record
from weylwalk.store.local import write_atomically
from weylwalk.store.records import BATCH_RECORD, Record, encode_record
from weylwalk.support.cards import card
from weylwalk.support.tables import Keys


class Batch(Handle[BatchStatus]):
    """The jobs of a sweep, in the order of `parameters`."""

    def __init__(self, client: Session, record: Keys) -> None:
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
    def parameters(self) -> list[Keys]:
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
        return result_of(record, self._client._store, f"jobs/{record['id']}/")

    def result(
        self, timeout: float | None = None, *, partial: bool = False, progress: bool = True
    ) -> BatchResult:
        """Wait for all the jobs. A failed or deleted one raises nothing: its result says so."""
        if as_flag("partial", partial):
            self.status()
            return BatchResult(self._description, lambda i: self._open(self._records([self.jobs[i]])[0]))
        self.wait(timeout, progress=as_flag("progress", progress))
        records = self._records(self.jobs)
        return BatchResult(self._description, lambda i: self._open(records[i]))

    def _encoded(self, records: Sequence[Record]) -> bytes:
        """The batch's own record, beside those of its jobs."""
        deleted = [index for index, record in enumerate(records) if record["state"] == "deleted"]
        self._require_known(len(records) - len(deleted))
        return encode_record(self._description | {"deleted": deleted})

    def _fetch(self, directory: Path, *, link: bool = False, progress: bool = True) -> None:
        records = self._records(self.jobs)
        write_atomically(directory / BATCH_RECORD, self._encoded(records))
        damage = []
        with self._fetching(records, progress) as advance:
            for index, record in enumerate(records):
                if record["state"] == "deleted":
                    continue
                try:
                    self.jobs[index]._copy(record, directory / member_name(index), link, advance)
                except DamagedError as error:
                    damage.append(f"{member_name(index)}: {error}")
        if damage:
            raise DamagedError(first_few(damage, "; "))

    def fetch(
        self, directory: str | os.PathLike[str], *, overwrite: bool = False, progress: bool = True
    ) -> BatchResult:
        self.status()
        directory, progress = as_path("directory", directory), as_flag("progress", progress)
        overwrite = as_flag("overwrite", overwrite)
        with lock_directory(directory):
            prepare_directory(directory, self.id, overwrite=overwrite)
            self._fetch(directory, progress=progress)
        return open_batch_result(directory.resolve())

    def cancel(self) -> None:
        ids = [job.id for job in self.jobs]
        self._require_known(sum(map(bool, self._ledger.cancel(ids))))
        self._client._update_journals(ids)

    def retry(self) -> None:
        """Queue the failed and cancelled jobs again; or, if there are none, those with a damaged result."""
        if jobs := self._present("failed", "cancelled"):
            self._retry([job.id for job in jobs])
        elif not self._retry_damaged():
            raise InputError(f"{self.id} has no failed or cancelled job to retry, and no damaged result")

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

    def _repr_html_(self) -> str:
        rows = {name: brief(values) for name, values in self._description["axes"]}
        with suppress(InputError):
            if not self._client._closed:
                rows |= {"jobs": describe(status := self.status()), "reason": status.reason}
                return card(f"Batch {self.id}", rows, progress=status.progress)
        return card(f"Batch {self.id}", rows)
