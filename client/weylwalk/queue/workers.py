"""The registry of a service's workers: which are there, and what each of them offers."""

import json
import math
from functools import partial
from typing import Any

from weylwalk.queue.broker import Broker
from weylwalk.support.tables import Keys

_WORKERS = "weylwalk:workers"
_STARTING = "weylwalk:starting"
_SEEN = "weylwalk:seen"

SEEN_SECONDS = 7 * 86400
"""For this long after a worker was last seen, a job that needs one like it waits for one."""
_SIZES = ("memory", "gpu_memory", "rank_memory")


def _class_of(worker: Keys) -> str:
    """A name that workers share if they can run about the same jobs: their sizes are within 5%."""
    sizes = [round(math.log1p(worker.get(size, 0)) / 0.05) for size in _SIZES]
    return json.dumps([worker.get("version"), worker.get("gpu"), worker.get("ranks"), *sizes])


class WorkerRegistry(Broker):
    """The workers' entries in the broker. An entry lapses unless its worker renews it."""

    def expect(self, name: str, seconds: float, *, gpu: bool) -> None:
        """Note a worker that is starting, and may bring a GPU. It is forgotten once it announces itself."""
        entry = json.dumps({"gpu": gpu, "expires": self.now() + seconds})
        self._pipeline(lambda pipe: pipe.hset(_STARTING, name, entry).hdel(_WORKERS, name), atomic=True)

    def announce(self, worker: Keys, seconds: float) -> None:
        """List the worker for so many `seconds`, and note that one of its class has been seen."""
        now = self.now()
        entry = json.dumps({**worker, "seen": now, "expires": now + seconds})

        def write(pipe: Any) -> None:
            pipe.hset(_WORKERS, worker["name"], entry)
            pipe.hdel(_STARTING, worker["name"])
            pipe.hset(_SEEN, _class_of(worker), entry)

        self._pipeline(write, atomic=True)

    def seen_workers(self) -> list[Keys]:
        """The last worker of each class that has been seen lately, even if it has left; the latest first."""
        oldest = self.now() - SEEN_SECONDS
        stored = self._call(lambda: self._redis.hgetall(_SEEN))
        entries = {name: json.loads(text) for name, text in stored.items()}
        if stale := [name for name, entry in entries.items() if entry["seen"] < oldest]:
            self._call(partial(self._redis.hdel, _SEEN, *stale))
        recent = [entry for entry in entries.values() if entry["seen"] >= oldest]
        return sorted(recent, key=lambda entry: -entry["seen"])

    def withdraw(self, name: str) -> None:
        self._pipeline(lambda pipe: pipe.hdel(_WORKERS, name).hdel(_STARTING, name))

    def roll_call(self) -> tuple[list[Keys], dict[str, bool]]:
        """As of one moment: the `workers`, and for each one that is starting, whether it may bring a GPU."""
        (seconds, micro), *tables = self._pipeline(
            lambda pipe: pipe.time().hgetall(_WORKERS).hgetall(_STARTING), atomic=True
        )
        now = seconds + micro / 1e6
        live: list[dict[str, Keys]] = []
        for key, table in zip((_WORKERS, _STARTING), tables, strict=True):
            entries = {name: json.loads(text) for name, text in sorted(table.items())}
            if gone := [name for name, entry in entries.items() if entry["expires"] < now - 3600]:
                self._call(partial(self._redis.hdel, key, *gone))
            live.append({name: entry for name, entry in entries.items() if entry["expires"] > now})
        return list(live[0].values()), {name: entry["gpu"] for name, entry in live[1].items()}

    def workers(self) -> list[Keys]:
        """The workers that have been heard from within their lease."""
        return self.roll_call()[0]

    def known_workers(self) -> list[Keys]:
        """Also those that fell silent in the last hour, without saying that they were leaving."""
        return [
            json.loads(text) for _, text in sorted(self._call(lambda: self._redis.hgetall(_WORKERS)).items())
        ]
