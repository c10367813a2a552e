"""A submitted job."""

import os
from collections.abc import Callable
from pathlib import Path

from weylwalk.client.handle import Handle, require_done, unknown
from weylwalk.errors import DamagedError, InputError
from weylwalk.model.arguments import as_flag, as_path
from weylwalk.model.kinds import parse_spec
from weylwalk.queue.status import Status, result_record
from weylwalk.results.fetch import fetch_result, lock_directory, prepare_directory
from weylwalk.results.opening import open_job_result, result_of
from weylwalk.results.result import Result
from weylwalk.support.cards import card
from weylwalk.support.tables import Keys
from weylwalk.support.units import time_text


class Job(Handle[Status]):
    def status(self) -> Status:
        if not (fields := self._ledger.job(self.id)):
            raise unknown(self.id)
        if fields["state"] == "queued":
            why, noted = self._why_waiting(self.id, fields), fields["reason"]
            causes = ("waiting for a GPU worker", "waiting for the store")
            repeated = any(why.startswith(cause) and noted.startswith(cause) for cause in causes)
            fields["reason"] = why if repeated else "; ".join(filter(None, (why, noted)))
        return Status.of(self.id, fields)

    def _record(self) -> Keys:
        fields, items = self._ledger.with_items(self.id)
        if not fields:
            raise unknown(self.id)
        return result_record(self.id, fields, items)

    def result(self, timeout: float | None = None, *, partial: bool = False, progress: bool = True) -> Result:
        """Wait for the job, and open its result in the store. With `partial`, open what is there now."""
        if not as_flag("partial", partial):
            require_done(self.wait(timeout, progress=as_flag("progress", progress)))
        return result_of(self._record(), self._client._store, f"jobs/{self.id}/")

    def _fetch(self, directory: Path, *, link: bool = False, progress: bool = True) -> None:
        with self._fetching([record := self._record()], progress) as advance:
            self._copy(record, directory, link, advance)

    def _copy(self, record: Keys, directory: Path, link: bool, advance: Callable[[int], None]) -> None:
        try:
            fetch_result(
                record, self._client._store, f"jobs/{self.id}/", directory, link=link, advance=advance
            )
        except DamagedError:
            # The parts of an ensemble go when it is done.
            if record["state"] == "done" or (record := self._record())["state"] != "done":
                raise
            self._copy(record, directory, link, advance)

    def fetch(
        self, directory: str | os.PathLike[str], *, overwrite: bool = False, progress: bool = True
    ) -> Result:
        """Copy what the job has stored so far. Fetching again adds what is new, and repairs the copy.

        If some items are damaged in the store, all others are copied, and then `StoreError` names those.
        """
        self.status()
        directory, progress = as_path("directory", directory), as_flag("progress", progress)
        overwrite = as_flag("overwrite", overwrite)
        with lock_directory(directory):
            prepare_directory(directory, self.id, overwrite=overwrite)
            self._fetch(directory, progress=progress)
        return open_job_result(directory.resolve())

    def cancel(self) -> None:
        """Ask the job to stop. It keeps its snapshots, and `retry` resumes it."""
        if not self._ledger.cancel([self.id])[0]:
            raise unknown(self.id)
        self._client._update_journals([self.id])

    def retry(self, *, ranks: int | None = None) -> None:
        """Queue a failed or cancelled job again, from its last checkpoint; with `ranks`, on so many.

        A job that is done is queued again if some of its data is damaged, and then computes just that.
        """
        status = self.status()
        damaged = status.state == "done" and bool(self._client._damaged_jobs([self.id]))
        if status.state not in ("failed", "cancelled") and not damaged:
            raise InputError(
                f"{self.id} is {status.state}; only a failed or cancelled job can be retried, "
                "or one whose result is damaged"
            )
        spec = (
            None
            if ranks is None
            else parse_spec(status.kind, self._record()["job"] | {"ranks": ranks}).plain()
        )
        self._retry([self.id], spec, damaged=damaged)

    def delete(self, *, force: bool = False) -> None:
        """Forget the job and remove its data. Unless `force` is given, it must not be running."""
        self.status()
        self._delete([self.id], "", force)

    def __repr__(self) -> str:
        if self._client._closed or not (fields := self._ledger.job(self.id)):
            return f"<Job {self.id}>"
        status = Status.of(self.id, fields)
        return f"<Job {self.id} {status.state}: {status.kind}, t={status.t_done}/{status.t}>"

    def _repr_html_(self) -> str:
        if self._client._closed or not self._ledger.job(self.id):
            return card(f"Job {self.id}", {})
        status = self.status()
        rows = {
            "name": status.name,
            "kind": status.kind,
            "state": status.state,
            "t": f"{status.t_done} of {status.t}",
        }
        rows |= {"left": time_text(status.eta) if status.eta else "", "worker": status.worker or ""}
        rows |= {
            "method": f"{status.method} on {status.device}" if status.method else "",
            "reason": status.reason,
        }
        return card(f"Job {self.id}", rows, progress=status.progress)
