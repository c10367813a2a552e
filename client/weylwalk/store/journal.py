"""The journals in a service's store: a copy of the ledger beside the data, from which it can be rebuilt.

Each entry is a small file of its own, since S3 cannot append. docs/storage.md describes the format.
"""

import re
from collections.abc import Iterable, Mapping

from weylwalk.errors import DamagedError
from weylwalk.store.base import BATCHES, Store
from weylwalk.store.group import Group
from weylwalk.store.items import commit_name
from weylwalk.store.records import BATCH_RECORD, RECORD, Record, decode_record, encode_record
from weylwalk.support.tables import Keys

JOB_RECORD = "job.json"
COMMITS = "commits"

_TRANSIENT_FIELDS = re.compile(r"token|pid|lease|rate|eta|cancel|shared|deaths|sequence|revision")
"""The fields of a job that mean nothing in another ledger."""


def _read_record(store: Store, key: str) -> Record | None:
    """The record, or None if it is missing or damaged."""
    try:
        return decode_record(store.get(key), key)
    except DamagedError:
        return None


def _persistent_fields(fields: Mapping[str, str]) -> dict[str, str]:
    return {name: value for name, value in fields.items() if not _TRANSIENT_FIELDS.fullmatch(name)}


class JobJournal:
    """What the store holds of one job: its entry in the ledger, its commits, and at last its result."""

    def __init__(self, store: Store, job: str) -> None:
        self._store = store
        self._prefix = f"jobs/{job}"

    def entry(self) -> dict[str, str] | None:
        """The job's fields in the ledger, as they were last copied."""
        record = _read_record(self._store, f"{self._prefix}/{JOB_RECORD}")
        return record["fields"] if record else None

    def write_entry(self, fields: Mapping[str, str]) -> None:
        """Copy the job's fields from the ledger."""
        record = {"format": "weylwalk-job", "fields": _persistent_fields(fields)}
        # The journal of a batch has its jobs' entries too.
        put = self._store.put_spare if "batch" in fields else self._store.put
        put(f"{self._prefix}/{JOB_RECORD}", encode_record(record))

    def result(self) -> Record | None:
        """The record that was written when the job was done. Every release writes one."""
        return _read_record(self._store, f"{self._prefix}/{RECORD}")

    def last_epoch(self) -> int:
        """The number of the last try that has written anything, or 0."""
        names = self._store.names(self._prefix)
        epochs = [int(match[1]) for name in names if (match := re.fullmatch(r"e(\d+)", name))]
        # A try that has stored only parts has no folder of its own.
        return max(epochs, default=1 if COMMITS in names else 0)

    def _place(self, name: str) -> tuple[str, str]:
        """The folder and the file of a commit. Parts have a folder of their own, which goes as a whole."""
        folder = f"{self._prefix}/{COMMITS}"
        if name.startswith("part:"):
            folder += "/parts"
        return folder, name.replace(":", "-") + ".json"

    def commit(self, item: Keys) -> None:
        """Note an item that has been committed."""
        record = {"format": "weylwalk-commit", "item": item}
        self._store.put_spare("/".join(self._place(commit_name(item))), encode_record(record))

    def forget(self, item: Keys) -> None:
        """Remove the note of an item that has been superseded."""
        self._store.discard(*self._place(commit_name(item)))

    def forget_parts(self) -> None:
        """Remove the notes of all the parts of an ensemble."""
        self._store.remove(f"{self._prefix}/{COMMITS}/parts")

    def _commit_names(self) -> set[str]:
        folder = f"{self._prefix}/{COMMITS}"
        files = self._store.names(folder)
        if "parts" in files:
            files += self._store.names(f"{folder}/parts")
        return {file.removesuffix(".json").replace("-", ":") for file in files if file.endswith(".json")}

    def catch_up(self, items: Iterable[Keys]) -> None:
        """Note those of the committed `items` that have no note yet."""
        noted = self._commit_names()
        for item in items:
            if commit_name(item) not in noted:
                self.commit(item)

    def items(self, *, besides: Iterable[Keys] = ()) -> list[Keys]:
        """What the job has committed, but for the items with the same names as those `besides`."""
        known = set(map(commit_name, besides))
        result = self.result()
        found = {commit_name(item): item for item in result["items"]} if result else {}
        for name in sorted(self._commit_names() - known):
            if record := _read_record(self._store, "/".join(self._place(name))):
                found[name] = record["item"]
        return [item for name, item in found.items() if name not in known]

    def holds(self, item: Keys) -> bool:
        """Whether the item's group is in the store, judged by its manifest."""
        try:
            Group(self._store, f"{self._prefix}/{item['path']}", item.get("checksum"))
        except DamagedError:
            return False
        return True


class BatchJournal:
    """What the store holds of one batch: its record, the entries of its jobs, and which of them are deleted.

    One file serves all the jobs, so that a sweep of thousands costs one write when it is submitted.
    """

    def __init__(self, store: Store, batch: str) -> None:
        self._store = store
        self.prefix = f"{BATCHES}/{batch}"

    def read(self) -> Record | None:
        """The batch's record under `batch`, and the fields of each job by its id under `entries`."""
        return _read_record(self._store, f"{self.prefix}/{BATCH_RECORD}")

    def write(self, batch: Keys, entries: Mapping[str, Mapping[str, str]]) -> None:
        """Copy the batch's record and its jobs' fields from the ledger."""
        persistent = {job: _persistent_fields(fields) for job, fields in entries.items()}
        record = {"format": "weylwalk-batch-journal", "batch": batch, "entries": persistent}
        self._store.put(f"{self.prefix}/{BATCH_RECORD}", encode_record(record))

    def note_deleted(self, job: str) -> None:
        """Record the deletion of one job, in an empty file, which a full disk still takes."""
        self._store.put(f"{self.prefix}/deleted/{job}", b"")

    def deleted(self) -> list[str]:
        """The jobs that have been deleted from the batch."""
        return self._store.names(f"{self.prefix}/deleted")
