"""The ledger: Redis hashes with no expiry that are the truth about every job. `ledger.lua` changes them."""

import json
import re
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from weylwalk.errors import InputError, ServiceError
from weylwalk.queue.connection import redacted

FORMAT_VERSION = 1
ID = re.compile(r"[0-9a-f]{16}")
BATCH_ID = re.compile(r"batch-[0-9a-f]{16}")
FINAL_STATES = ("done", "failed", "cancelled")
_SCRIPT = Path(__file__).with_name("ledger.lua").read_text()

T = TypeVar("T")
Fields = dict[str, str]


def _fields(values: Mapping[str, Any]) -> str:
    return json.dumps(
        {k: v if isinstance(v, str) else json.dumps(v) for k, v in values.items() if v is not None}
    )


class Ledger:
    def __init__(self, url: str, patience: float = 60) -> None:
        """Once the broker has answered, calls outlast its absence for `patience` seconds."""
        self.address, self.patience, self._reached = redacted(url), patience, False
        options = {"socket_timeout": 15, "socket_connect_timeout": 4, "socket_keepalive": True}
        try:
            self._redis: Any = redis.Redis.from_url(
                url, decode_responses=True, retry=Retry(NoBackoff(), 0), **options
            )
        except ValueError:
            raise InputError(f"the URL of the broker {self.address} has an invalid option") from None
        self._script = self._redis.register_script(_SCRIPT)

    def _call(self, action: Callable[[], T]) -> T:
        deadline, delay = None, 0.005
        while True:
            try:
                result = action()
            except redis.AuthenticationError:
                raise ServiceError(
                    f"the broker at {self.address} refused the password; copy the connection file again"
                ) from None
            except (redis.ConnectionError, redis.TimeoutError) as error:
                deadline = deadline or time.monotonic() + (self.patience if self._reached else 1)
                if time.monotonic() > deadline:
                    raise ServiceError(f"cannot reach the broker at {self.address}: {error}") from None
                time.sleep(delay := min(0.2, 2 * delay))
            except redis.RedisError as error:
                raise ServiceError(f"the broker at {self.address} answered: {str(error)[:300]}") from None
            else:
                self._reached = True
                return result

    def _pipeline(self, queue: Callable[[Any], Any], *, atomic: bool = False) -> list[Any]:
        def run() -> list[Any]:
            with self._redis.pipeline(transaction=atomic) as pipe:
                queue(pipe)
                return pipe.execute()

        return self._call(run)

    def _do(self, operation: str, job: str, *arguments: Any) -> Any:
        return self._call(lambda: self._script(args=[operation, job, *arguments]))

    def close(self) -> None:
        self._redis.close()

    def settings(self) -> Fields:
        """What all users of this ledger share: its format version, and where the store is."""
        _, found = self._pipeline(
            lambda pipe: pipe.hsetnx("weylwalk:settings", "format_version", FORMAT_VERSION).hgetall(
                "weylwalk:settings"
            )
        )
        if found["format_version"] != str(FORMAT_VERSION):
            raise ServiceError(
                f"the ledger at {self.address} has format version {found['format_version']}: upgrade weylwalk"
            )
        return found

    def configure(self, **settings: str) -> None:
        self._call(lambda: self._redis.hset("weylwalk:settings", mapping=settings))

    def durability_problem(self) -> str | None:
        try:
            config = self._redis.config_get("append*") | self._redis.config_get("maxmemory-policy")
        except redis.RedisError:
            return None
        wanted = {"appendonly": "yes", "appendfsync": "always", "maxmemory-policy": "noeviction"}
        wrong = [f"`{key} {value}`" for key, value in wanted.items() if config.get(key) != value]
        return f"the broker may lose accepted jobs: set {', '.join(wrong)}" if wrong else None

    def submit(self, jobs: Mapping[str, Mapping[str, Any]], batch: Mapping[str, Any] | None = None) -> None:
        """Accept all the jobs or none. A job whose id is known already is left as it is."""

        def queue(pipe: Any) -> None:
            for job, fields in jobs.items():
                self._script(
                    args=["submit", job, _fields(fields), json.dumps(fields.get("uploads", []))], client=pipe
                )
            if batch:
                pipe.set(f"weylwalk:{batch['id']}", json.dumps(batch), nx=True)

        self._pipeline(queue, atomic=True)

    def batch(self, identifier: str) -> dict[str, Any] | None:
        found = self._call(lambda: self._redis.get(f"weylwalk:{identifier}"))
        return json.loads(found) if found else None

    def delete_batch(self, identifier: str) -> None:
        self._call(lambda: self._redis.delete(f"weylwalk:{identifier}"))

    def job(self, job: str) -> Fields:
        """The job's fields; empty if it is unknown."""
        return self._call(lambda: self._redis.hgetall(f"weylwalk:job:{job}"))

    def jobs(self, jobs: Sequence[str]) -> list[Fields]:
        return self._pipeline(lambda pipe: [pipe.hgetall(f"weylwalk:job:{job}") for job in jobs])

    def field(self, jobs: Sequence[str], name: str) -> list[str | None]:
        return self._pipeline(lambda pipe: [pipe.hget(f"weylwalk:job:{job}", name) for job in jobs])

    def with_items(self, job: str) -> tuple[Fields, list[dict[str, Any]]]:
        fields, items = self._pipeline(
            lambda pipe: pipe.hgetall(f"weylwalk:job:{job}").hvals(f"weylwalk:items:{job}"), atomic=True
        )
        return fields, [json.loads(item) for item in items]

    def all_ids(self) -> list[str]:
        return self._call(lambda: self._redis.zrange("weylwalk:jobs", 0, -1))

    def queued_ids(self, start: int, count: int) -> list[str]:
        return self._call(lambda: self._redis.zrange("weylwalk:queued", start, start + count - 1))

    def running_ids(self) -> list[str]:
        return self._call(lambda: self._redis.zrange("weylwalk:leases", 0, -1))

    def position(self, job: str) -> int | None:
        return self._call(lambda: self._redis.zrank("weylwalk:queued", job))

    def now(self) -> float:
        """The broker's clock: the only one that leases depend on."""
        seconds, microseconds = self._call(self._redis.time)
        return seconds + microseconds / 1e6

    def expired_ids(self) -> list[str]:
        now = self.now()
        return self._call(lambda: self._redis.zrangebyscore("weylwalk:leases", "-inf", now))

    def upload_in_use(self, upload: str) -> bool:
        return bool(self._call(lambda: self._redis.exists(f"weylwalk:upload:{upload}")))

    def claim(self, job: str, worker: str, token: str, seconds: float) -> int:
        """The new epoch, or 0 if the job is not waiting."""
        return self._do("claim", job, worker, token, seconds)

    def renew(self, job: str, epoch: int, seconds: float, fields: Mapping[str, Any]) -> str:
        """Extend the lease and report progress. Answers "ok", "cancel" or "fenced"."""
        return self._do("renew", job, epoch, seconds, _fields(fields))

    def commit(self, job: str, epoch: int, name: str, item: Mapping[str, Any]) -> bool:
        return bool(self._do("commit", job, epoch, name, json.dumps(item)))

    def finish(self, job: str, epoch: int, state: str, reason: str, fields: Mapping[str, Any]) -> bool:
        return bool(self._do("finish", job, epoch, state, reason, _fields(fields)))

    def release(self, job: str, epoch: int, reason: str) -> str:
        return self._do("release", job, epoch, reason)

    def reap(self, job: str, reason: str, epoch: int | str = "") -> str:
        """Count a death and requeue. Returns the job's new state, or "" if its holder is alive."""
        return self._do("reap", job, epoch, reason)

    def refuse(self, job: str, reason: str) -> None:
        self._do("refuse", job, reason)

    def explain(self, job: str, reason: str) -> None:
        self._do("explain", job, reason)

    def cancel(self, job: str) -> str:
        return self._do("cancel", job)

    def retry(self, job: str) -> str:
        return self._do("retry", job)

    def delete(self, job: str) -> list[str]:
        """Forget the job, which fences any worker on it. Returns the uploads that are now unused."""
        return self._do("delete", job)

    def announce(self, worker: Mapping[str, Any], seconds: float) -> None:
        entry = json.dumps({**worker, "expires": self.now() + seconds})
        self._call(lambda: self._redis.hset("weylwalk:workers", worker["name"], entry))

    def withdraw(self, name: str) -> None:
        self._call(lambda: self._redis.hdel("weylwalk:workers", name))

    def workers(self) -> list[dict[str, Any]]:
        """The workers that have been heard from within their lease."""
        (now, micro), entries = self._pipeline(lambda pipe: pipe.time().hvals("weylwalk:workers"))
        workers = sorted(map(json.loads, entries), key=lambda worker: worker["name"])
        for worker in workers:
            if worker["expires"] < now - 3600:
                self.withdraw(worker["name"])
        return [worker for worker in workers if worker["expires"] > now + micro / 1e6]
