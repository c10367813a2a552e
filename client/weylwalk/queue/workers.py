"""The registry of a service's workers: which are there, and what each of them offers."""

import json
from collections.abc import Mapping
from functools import partial

from weylwalk.queue.broker import Broker
from weylwalk.support.tables import Keys

_WORKERS = "weylwalk:workers"
_STARTING = "weylwalk:starting"


class WorkerRegistry(Broker):
    """The workers' entries in the broker. An entry lapses unless its worker renews it."""

    def expect(self, name: str, seconds: float, *, gpu: bool) -> None:
        """Note a worker that is starting, and may bring a GPU. It is forgotten once it announces itself."""
        entry = json.dumps({"gpu": gpu, "expires": self.now() + seconds})
        self._pipeline(lambda pipe: pipe.hset(_STARTING, name, entry).hdel(_WORKERS, name), atomic=True)

    def announce(self, worker: Mapping[str, object], seconds: float) -> None:
        name, entry = (
            worker["name"],
            json.dumps({**worker, "seen": (now := self.now()), "expires": now + seconds}),
        )
        self._pipeline(lambda pipe: pipe.hset(_WORKERS, name, entry).hdel(_STARTING, name), atomic=True)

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
