"""The ledger: Redis hashes with no expiry that are the truth about every job. `ledger.lua` changes them."""

import json
import math
import os
import re
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from operator import itemgetter
from pathlib import Path
from typing import Any, Literal, NamedTuple, cast

from weylwalk.errors import ServiceError
from weylwalk.queue.releases import NEEDED_RELEASE
from weylwalk.queue.workers import WorkerRegistry
from weylwalk.support.tables import Keys

FORMAT_VERSION = 1
ID = re.compile(r"[0-9a-f]{16}")
BATCH_ID = re.compile(r"batch-[0-9a-f]{16}")
FINAL_STATES = ("done", "failed", "cancelled")
_SETTINGS = "weylwalk:settings"
_QUEUES = ("weylwalk:queued", "weylwalk:queued:versioned")
_LEASES = ("weylwalk:leases", "weylwalk:leases:versioned")
"""Each in two halves, for the reason that `releases.py` gives."""
_AT_ONCE = 1000
_SCRIPT = Path(__file__).with_name("ledger.lua").read_text()

Fields = dict[str, str]
Answer = Literal["ok", "cancel", "fenced", "forgotten"]
"""What a worker is told.

A job is "fenced" if it is another's or deleted, and "forgotten" if the ledger was lost.
"""


def as_fields(values: Mapping[str, object]) -> Fields:
    """The values as the ledger holds them: text as it is, the rest as JSON, and None not at all."""
    return {k: v if isinstance(v, str) else json.dumps(v) for k, v in values.items() if v is not None}


def _fields(values: Mapping[str, object]) -> str:
    return json.dumps(as_fields(values))


@dataclass(frozen=True)
class Claim:
    """One try at a job. The epoch names its folder, and each change is checked against the token."""

    job: str
    epoch: int
    token: str

    @classmethod
    def of(cls, job: str, fields: Fields) -> "Claim":
        """The claim under which a job is running."""
        return cls(job, int(fields["epoch"]), fields["token"])


@dataclass(frozen=True)
class Reservation:
    """The id that a key stands for. `accepted` is the fingerprint of its content, once that is queued."""

    name: str
    identifier: str
    accepted: str


class Brief(NamedTuple):
    """The fields of a job by which it is found and counted. One that it lacks is empty."""

    id: str
    sequence: str
    state: str
    name: str
    batch: str
    progress: str
    rate: str
    started: str
    finished: str


class Ledger(WorkerRegistry):
    """The jobs of a service, in its broker."""

    @cached_property
    def _script(self) -> Any:
        return self._redis.register_script(_SCRIPT)

    def _do(self, operation: str, *arguments: object) -> Any:
        return self._call(lambda: self._script(args=[operation, *arguments]))

    def settings(self) -> Fields:
        """What all users of this ledger share: its format version, its random id, and where the store is."""

        def read(pipe: Any) -> None:
            pipe.hsetnx(_SETTINGS, "format_version", FORMAT_VERSION)
            pipe.hsetnx(_SETTINGS, "ledger_id", secrets.token_hex(16))
            pipe.hgetall(_SETTINGS)

        found = self._pipeline(read, atomic=True)[-1]
        if found["format_version"] != str(FORMAT_VERSION):
            raise ServiceError(
                f"the ledger at {self.address} has format version {found['format_version']}: upgrade weylwalk"
            )
        return found

    def configure(self, **settings: str) -> None:
        self._call(lambda: self._redis.hset(_SETTINGS, mapping=settings))

    def name_store(self, location: str, identity: str) -> str:
        """Name the store, if none is named, as after the loss of the ledger. Returns the named identity."""

        def name(pipe: Any) -> None:
            pipe.hsetnx(_SETTINGS, "store", location)
            pipe.hsetnx(_SETTINGS, "store_id", identity)
            pipe.hget(_SETTINGS, "store_id")

        return self._pipeline(name, atomic=True)[-1]

    def reserve(self, name: str, content: str) -> Reservation:
        """`name` has the form of a job's id or a batch's, and so has the id that it is given.

        The id stays the same until what it names is deleted, and is never given out again. So nothing that is
        left of a deleted job, whether a claim, a folder, an upload or a handle, can pass for its successor's.
        """
        fresh = name[:-16] + secrets.token_hex(8)
        return Reservation(name, *self._do("reserve", name, fresh, content))

    def submit(
        self,
        jobs: Mapping[str, Mapping[str, object]],
        batch: Mapping[str, object] | None = None,
        reservation: Reservation | None = None,
    ) -> bool:
        """Accept all the jobs; or none, if the reservation has lapsed. A known id is left as it is."""
        name, identifier = (reservation.name, reservation.identifier) if reservation else ("", "")
        marks = {"key": name} if name else {}
        entries = [
            [job, *chain(*as_fields({**fields, **({} if batch else marks)}).items())]
            for job, fields in jobs.items()
        ]
        record = json.dumps({**batch, **marks}) if batch else ""
        uploads = {
            upload for fields in jobs.values() for upload in cast(list[str], fields.get("uploads", []))
        }
        return bool(self._do("submit", name, identifier, json.dumps(entries), record, json.dumps([*uploads])))

    def restore(self, job: str, fields: Fields, items: Mapping[str, Keys]) -> bool:
        """Take in a job from the store, with its items by name. False if the ledger knows better."""
        return bool(self._do("restore", job, json.dumps(fields), _fields(items)))

    def restore_batch(self, record: Keys, fingerprint: str) -> bool:
        """Take in a batch's record from the store. False if it is known, or was deleted."""
        return bool(self._do("restore_batch", record["id"], json.dumps(record), fingerprint))

    def note_deleted(self, identifier: str, batch: str = "") -> None:
        """Record the deletion of a job or a batch that the ledger no longer has."""
        self._do("note_deleted", identifier, batch)

    def batch(self, identifier: str, *, with_key: bool = False) -> Keys | None:
        """The batch's record, or None. Users' copies lack the name of its submission's key."""
        found = self._call(lambda: self._redis.get(f"weylwalk:{identifier}"))
        if not found:
            return None
        return {name: value for name, value in json.loads(found).items() if with_key or name != "key"}

    def job(self, job: str) -> Fields:
        """The job's fields; empty if it is unknown."""
        return self._call(lambda: self._redis.hgetall(f"weylwalk:job:{job}"))

    def jobs(self, jobs: Sequence[str]) -> list[Fields]:
        return self._pipeline(lambda pipe: [pipe.hgetall(f"weylwalk:job:{job}") for job in jobs])

    def field(self, jobs: Sequence[str], name: str) -> list[str | None]:
        return self._pipeline(lambda pipe: [pipe.hget(f"weylwalk:job:{job}", name) for job in jobs])

    def with_items(self, job: str) -> tuple[Fields, list[Keys]]:
        return self.all_with_items([job])[0]

    def all_with_items(self, jobs: Sequence[str]) -> list[tuple[Fields, list[Keys]]]:
        """Each job's fields and what it has committed, as of one moment."""
        found = self._pipeline(
            lambda pipe: [pipe.hgetall(f"weylwalk:job:{job}").hvals(f"weylwalk:items:{job}") for job in jobs],
            atomic=True,
        )
        pairs = zip(found[::2], found[1::2], strict=True)
        return [(fields, list(map(json.loads, items))) for fields, items in pairs]

    def was_deleted(self, identifier: str) -> bool:
        """Whether the deletion of this job or batch is on record. Only then may its data be removed."""
        return bool(self._call(lambda: self._redis.hexists("weylwalk:deleted", identifier)))

    def former_batch(self, job: str) -> str:
        """The batch from which the job was deleted, or an empty string."""
        return self._call(lambda: self._redis.hget("weylwalk:deleted", job)) or ""

    def take_uncopied(self, count: int) -> list[str]:
        """Up to `count` jobs and batches whose journals in the store are behind the ledger."""
        return self._do("take_uncopied", count)

    def copied(self, identifier: str, revision: str) -> bool:
        """Report which revision was copied to a journal. Returns whether it is still the present one."""
        return bool(self._do("copied", identifier, revision))

    def has_held(self, identifier: str) -> bool:
        """Whether this ledger has ever held the job or batch. One that replaced a lost ledger has not."""
        return bool(self._call(lambda: self._redis.sismember("weylwalk:known", identifier)))

    def was_dropped(self, job: str) -> bool:
        """Whether the job has been taken off the list of jobs, which is how weylwalk 0.1 and 0.2 delete."""
        return self.has_held(job) and self._call(lambda: self._redis.zscore("weylwalk:jobs", job)) is None

    def all_ids(self) -> list[str]:
        return self._call(lambda: self._redis.zrange("weylwalk:jobs", 0, -1))

    def overview(self) -> list[Brief]:
        """Of all jobs, oldest first. It is read in pieces, so that the broker is never held up for long."""
        found: list[Brief] = []
        while True:
            rows = json.loads(
                self._do("overview", found[-1].sequence if found else 0, _AT_ONCE, *Brief._fields[2:])
            )
            found += (Brief(*(field or "" for field in row)) for row in rows)
            if len(rows) < _AT_ONCE:
                return found

    def sizes(self, jobs: Sequence[str]) -> list[int]:
        """The bytes of what each job has committed."""
        pieces = (jobs[start : start + _AT_ONCE] for start in range(0, len(jobs), _AT_ONCE))
        return [size for piece in pieces for size in self._do("sizes", json.dumps(piece))]

    def queued_ids(self, start: int, count: int) -> list[str]:
        """The jobs at `count` places of the queue, from the place `start` on."""
        stop = start + count
        halves = self._pipeline(
            lambda pipe: [pipe.zrange(queue, 0, stop - 1, withscores=True) for queue in _QUEUES]
        )
        return [job for job, _ in sorted(chain(*halves), key=itemgetter(1))[start:stop]]

    def running_ids(self) -> list[str]:
        return self.expired_ids(math.inf)

    def position(self, job: str) -> int | None:
        """The number of jobs that are ahead of this one in the queue."""
        scores = self._pipeline(lambda pipe: [pipe.zscore(queue, job) for queue in _QUEUES])
        score = next((score for score in scores if score is not None), None)
        if score is None:
            return None
        return sum(self._pipeline(lambda pipe: [pipe.zcount(queue, "-inf", score - 1) for queue in _QUEUES]))

    def expired_ids(self, now: float) -> list[str]:
        halves = self._pipeline(lambda pipe: [pipe.zrangebyscore(leases, "-inf", now) for leases in _LEASES])
        return list(chain(*halves))

    def uploads_of(self, jobs: Sequence[str]) -> set[str]:
        return {upload for text in self.field(jobs, "uploads") for upload in json.loads(text or "[]")}

    def upload_in_use(self, upload: str) -> bool:
        return bool(self._call(lambda: self._redis.exists(f"weylwalk:upload:{upload}")))

    def claim(self, job: str, epoch: int, worker: str, seconds: float, stored_epoch: int = 0) -> Claim | None:
        """Take the job, if it is still waiting and has not been tried since it was seen at `epoch`.

        The claim's epoch is later than `stored_epoch` too, the last one that has written to the store.
        """
        token = secrets.token_hex(8)
        epoch = self._do(
            "claim", job, epoch, worker, os.getpid(), token, seconds, NEEDED_RELEASE, stored_epoch
        )
        return Claim(job, epoch, token) if epoch else None

    def renew(self, claim: Claim, seconds: float, fields: Mapping[str, object]) -> Answer:
        """Extend the lease and report progress."""
        return self._do("renew", claim.job, claim.token, seconds, _fields(fields))

    def note(self, claim: Claim, fields: Mapping[str, object]) -> Answer:
        """Set fields of the job that its journal must have too."""
        return self._do("note", claim.job, claim.token, _fields(fields))

    def commit(
        self, claim: Claim, name: str, item: Mapping[str, object], superseded: Sequence[str] = ()
    ) -> Answer:
        """Record a stored item under `name`, and drop the items with the `superseded` names."""
        return self._do("commit", claim.job, claim.token, name, json.dumps(item), json.dumps(superseded))

    def finish(self, claim: Claim, state: str, reason: str, fields: Mapping[str, object]) -> bool:
        return bool(self._do("finish", claim.job, claim.token, state, reason, _fields(fields)))

    def release(self, claim: Claim, reason: str, fields: Mapping[str, object] | None = None) -> str:
        """Hand the job back. Like `bury` and `reap`, it returns the new state, or "" if nothing changed."""
        return self._do("release", claim.job, claim.token, reason, _fields(fields or {}))

    def bury(self, claim: Claim, reason: str) -> str:
        """Count the death of the claim's holder, and requeue the job."""
        return self._do("bury", claim.job, claim.token, reason)

    def reap(self, job: str, in_touch_since: float) -> str:
        """The same, if the lease has run out and the caller has been in touch for a lease's length."""
        return self._do("reap", job, in_touch_since, "stopped renewing its lease")

    def want_parts(self, claim: Claim, parts: Sequence[int], fields: Mapping[str, object]) -> bool:
        """Ask for these parts, in place of any that are stored. With the field `shared`, others may help."""
        return bool(self._do("want_parts", claim.job, claim.token, json.dumps(parts), _fields(fields)))

    def take_parts(self, job: str, count: int, seconds: float, *, steal: bool) -> tuple[int, list[int]]:
        """Lease up to `count`. Returns the number that are still wanted, and those."""
        wanted, taken = self._do("take_parts", job, count, seconds, int(steal))
        return wanted, list(map(int, taken))

    def renew_parts(self, job: str, parts: Sequence[int], seconds: float) -> tuple[Answer, int, list[int]]:
        """Returns an answer like `renew`'s, the number that are still wanted, and which of these are not."""
        answer, wanted, gone = self._do("renew_parts", job, json.dumps(parts), seconds)
        return answer, wanted, gone

    def commit_part(self, job: str, part: int, item: Mapping[str, object] | None) -> Answer:
        """Record a stored part. It is "fenced" if it is not wanted, as when another worker was first."""
        return self._do("commit_part", job, part, json.dumps(item) if item else "")

    def set_fields_without_claim(self, job: str, fields: Mapping[str, object]) -> None:
        """Set fields of a job for a worker that holds some of its parts, and so has no claim."""
        self._do("set_fields_without_claim", job, _fields(fields))

    def release_parts(self, job: str, parts: Sequence[int]) -> None:
        self._do("release_parts", job, json.dumps(parts))

    def unqueue_ended(self, job: str) -> None:
        """Take the job out of the queue if it has ended or is gone."""
        self._do("unqueue_ended", job)

    def refuse(self, job: str, reason: str) -> None:
        self._do("refuse", job, reason)

    def explain(self, job: str, reason: str) -> None:
        self._do("explain", job, reason)

    def cancel(self, jobs: Sequence[str]) -> list[str]:
        """Returns the state of each job, or "" for an unknown one."""
        return self._do("cancel", json.dumps(jobs))

    def retry(self, jobs: Sequence[str], spec: Keys | None = None, *, damaged: bool = False) -> list[str]:
        """Queue failed and cancelled jobs again; and if they are `damaged`, done ones too."""
        text = json.dumps(spec) if spec else ""
        return self._do("retry", json.dumps(jobs), text, NEEDED_RELEASE, int(damaged))

    def delete(self, jobs: Sequence[str], *, batch: str = "", force: bool = True) -> bool:
        """Forget the jobs, which fences any worker on them. Without `force`, only if none is running."""
        return bool(self._do("delete", json.dumps(jobs), batch, int(force)))

    def expire(self, jobs: Sequence[str], batch: str, before: float) -> bool:
        """Forget the jobs and their batch, if they all ended before that time and are still as they ended."""
        return bool(self._do("expire", json.dumps(jobs), batch, before))

    def condemn(self, upload: str, ledger_id: str) -> bool:
        """Whether the upload may be removed. If so, a submission that still names it has to start again.

        The answer is no if the ledger is no longer the one with `ledger_id`.
        """
        return bool(self._do("condemn", upload, ledger_id))
