"""Finding and freeing what no job needs. docs/architecture.md says why each kind is safe to remove."""

import json
import re
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from weylwalk.errors import StoreError
from weylwalk.queue.ledger import BATCH_ID, FINAL_STATES, ID, Brief, Fields, Ledger
from weylwalk.store.base import BATCHES, Store
from weylwalk.store.items import result_items
from weylwalk.store.journal import BatchJournal, JobJournal
from weylwalk.store.part_progress import PART_CHECKPOINTS
from weylwalk.support.tables import Keys

GRACE_SECONDS = 3600
"""What has no owner yet is taken to be abandoned only once nothing has been written to it for this long."""
PICTURES = "pictures"
"""The folder, in a job's own, of the dashboard's pictures."""
KINDS = ("finished jobs", "abandoned uploads", "files of dead attempts", "cached tables", "cached pictures")
_JOBS, _UPLOADS, _ATTEMPTS, _TABLES, _PICTURES = KINDS

Place = tuple[str, str]
"""A prefix in the store, and one of its entries."""


@dataclass(frozen=True)
class Garbage:
    """`release` is asked just before the `places` are removed. It says whether they still may be."""

    kind: str
    places: Sequence[Place]
    count: int = 1
    release: Callable[[], bool] = lambda: True


class Collector:
    """With `older_than`, in seconds, it takes the jobs that ended so long ago too."""

    def __init__(self, ledger: Ledger, store: Store, older_than: float | None) -> None:
        self._ledger, self._store, self._older_than = ledger, store, older_than
        self._expiring: set[str] = set()
        self._ledger_id = ledger.settings()["ledger_id"]
        self._unknown: set[str] = set()
        """The jobs in the store that the ledger lacks, and that were not deleted."""

    def _idle(self, prefix: str, name: str) -> bool:
        return time.time() - self._store.usage(prefix, name).modified > GRACE_SECONDS

    def _finished_jobs(self) -> Iterator[Garbage]:
        """A batch goes as a whole, or not at all."""
        if self._older_than is None:
            return
        before, units = self._ledger.now() - self._older_than, defaultdict[str, list[Brief]](list)
        for job in self._ledger.overview():
            units[job.batch or job.id].append(job)
        for jobs in units.values():
            if all(job.state in FINAL_STATES and float(job.finished) < before for job in jobs):
                self._expiring.update(ids := [job.id for job in jobs])
                uploads = self._ledger.uploads_of(ids)
                places = [*(("jobs", job) for job in ids), *(("uploads", name) for name in uploads)]
                places += [(BATCHES, jobs[0].batch)] if jobs[0].batch else []
                yield Garbage(
                    _JOBS, places, len(ids), partial(self._ledger.expire, ids, jobs[0].batch, before)
                )

    def _uploads(self) -> Iterator[Garbage]:
        """The uploads that no job uses. There are none while the ledger lacks a job, which may need any."""
        if self._unknown:
            return
        for name in self._store.entries("uploads"):
            if not self._ledger.upload_in_use(name) and self._idle("uploads", name):
                yield Garbage(_UPLOADS, [("uploads", name)])

    def _uncommitted(self, prefix: str, name: str, kept: set[str]) -> Iterator[Place]:
        """`kept` has the keys of the committed items, and with a slash each folder above them."""
        if f"{prefix}/{name}/" in kept:
            for inner in self._store.entries(f"{prefix}/{name}"):
                yield from self._uncommitted(f"{prefix}/{name}", inner, kept)
        elif f"{prefix}/{name}" not in kept:
            yield prefix, name

    def _of_job(self, job: str, fields: Fields, items: Sequence[Keys]) -> Iterator[Garbage]:
        """The garbage in a job's folder. The journal is asked too, since a ledger may have lost commits."""
        garbage = list(self._unlisted(f"jobs/{job}", fields, items))
        if any(found.kind == _ATTEMPTS for found in garbage):
            noted = JobJournal(self._store, job).items()
            noted = result_items(noted) if fields["state"] == "done" else noted
            garbage = list(self._unlisted(f"jobs/{job}", fields, [*items, *noted]))
        yield from garbage

    def _unlisted(self, prefix: str, fields: Fields, items: Sequence[Keys]) -> Iterator[Garbage]:
        """What a job's folder holds beside its `items`, and beside what a running try may yet commit."""
        state, paths = fields["state"], [f"{prefix}/{item['path']}" for item in items]
        kept = {*paths, *(path[: slash.end()] for path in paths for slash in re.finditer("/", path))}
        last_ended = int(fields["epoch"]) - (state == "running")
        for name in self._store.entries(prefix):
            places: list[Place] = []
            if (epoch := re.fullmatch(r"e(\d+)", name)) and int(epoch[1]) <= last_ended:
                places = list(self._uncommitted(prefix, name, kept))
            elif name in ("parts", PART_CHECKPOINTS) and state == "done":
                places = [(prefix, name)]
            elif name == "parts" and state in FINAL_STATES:
                found = self._uncommitted(prefix, name, kept | {f"{prefix}/parts/"})
                places = [place for place in found if self._idle(*place)]
            elif name == PICTURES:
                for picture in self._store.names(folder := f"{prefix}/{name}"):
                    yield Garbage(_PICTURES, [(folder, picture)])
            if places:
                yield Garbage(_ATTEMPTS, places)

    def _job_folders(self) -> Iterator[Garbage]:
        """The garbage of all jobs. A job that the ledger lacks is kept, unless its deletion is on record."""
        for job in filter(ID.fullmatch, self._store.names("jobs")):
            if job in self._expiring:
                continue
            fields, items = self._ledger.with_items(job)
            if fields:
                yield from self._of_job(job, fields, items)
            elif self._ledger.was_deleted(job):
                yield Garbage(_ATTEMPTS, [("jobs", job)])
            else:
                self._unknown.add(job)

    def _batch_folders(self) -> Iterator[Garbage]:
        """The journals of deleted batches. The jobs of one that the ledger lacks count as unknown."""
        for batch in filter(BATCH_ID.fullmatch, self._store.names(BATCHES)):
            if self._ledger.was_deleted(batch):
                yield Garbage(_ATTEMPTS, [(BATCHES, batch)])
            elif not self._ledger.batch(batch):
                record = BatchJournal(self._store, batch).read()
                self._unknown.update(record["entries"] if record else ())

    def _table_is_free(self, t: int) -> bool:
        """Of any job that is queued or running."""
        live = [job.id for job in self._ledger.overview() if job.state not in FINAL_STATES]
        for fields in filter(None, self._ledger.jobs(live)):
            method = json.loads(fields.get("plan", fields["spec"])).get("method")
            if (fields["kind"], int(fields["t"])) == ("table", t) or (
                method == "pathsum" and t <= int(fields["t"])
            ):
                return False
        return True

    def _tables(self) -> Iterator[Garbage]:
        """Planes go one by one, and their folder stays, so a job that begins just then can still write."""
        for name in self._store.names("tables/v1"):
            if re.fullmatch(r"t\d+", name) and (free := partial(self._table_is_free, int(name[1:])))():
                folder = f"tables/v1/{name}"
                planes = [
                    own for own in self._store.entries(folder) if own[0] != "." or self._idle(folder, own)
                ]
                if planes:
                    yield Garbage(_TABLES, [(folder, plane) for plane in planes], release=free)

    def _require_own_store(self) -> None:
        """To the ledger of another store, everything would look abandoned."""
        if self._store.read_identity() == self._ledger.settings().get("store_id"):
            return
        raise StoreError(f"{self._store.location} is not the store of the service at {self._ledger.address}")

    def _remove(self, garbage: Garbage) -> bool:
        """Nothing leaves the ledger unless the store can be changed. An upload is always asked for."""
        self._store.require_removable(f"{garbage.places[0][0]}/any")
        if not garbage.release():
            return False
        free = [
            (prefix, name)
            for prefix, name in garbage.places
            if prefix != "uploads" or self._ledger.condemn(name, self._ledger_id)
        ]
        for place in free:
            self._store.discard(*place)
        return bool(free)

    def collect(self, *, remove: bool) -> Keys:
        """The number and the bytes of each kind that it frees, or would."""
        self._require_own_store()
        totals = {kind: {"count": 0, "bytes": 0} for kind in KINDS}
        for find in (
            self._finished_jobs,
            self._job_folders,
            self._batch_folders,
            self._uploads,
            self._tables,
        ):
            for garbage in find():
                size = sum(self._store.usage(*place).size for place in garbage.places)
                if remove and not self._remove(garbage):
                    continue
                totals[garbage.kind]["count"] += garbage.count
                totals[garbage.kind]["bytes"] += size
        return {"removed": remove, "kinds": totals, "unknown_results": len(self._unknown)}
