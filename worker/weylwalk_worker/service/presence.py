"""A worker among the others: what it offers, and for how long it has been in touch."""

import math
import os
import time
from dataclasses import asdict, replace

from weylwalk.queue.ledger import Ledger
from weylwalk.support.tables import Keys
from weylwalk.support.version import __version__
from weylwalk_worker.backends.host import memory_pool, total_memory
from weylwalk_worker.devices.resources import Resources, local_resources
from weylwalk_worker.service.config import WorkerConfig


class Presence:
    """`no_gpu` is the reason, if there is one, for which this worker offers no GPU."""

    def __init__(self, config: WorkerConfig, ledger: Ledger, no_gpu: str) -> None:
        self._config, self._ledger, self._no_gpu, self._pool = config, ledger, no_gpu, memory_pool()
        self.job = ""
        self.store_problem = ""
        """Why this worker cannot use the store, if it cannot. It then takes no job."""
        self.others: list[Keys] = []
        self.starting: list[bool] = []
        """For each worker that is starting, whether it may bring a GPU."""
        self.in_touch_since = self._last_contact = ledger.now()
        self._reconnected = False
        self._announced: tuple[float, str] = (-math.inf, "")
        self.resources = self.look_around()

    def look_around(self) -> Resources:
        """Ask who else is there, and measure what is free. Workers under one limit divide it."""
        workers, starting = self._ledger.roll_call()
        self.others = [worker for worker in workers if worker["name"] != self._config.name]
        self.starting = [gpu for name, gpu in starting.items() if name != self._config.name]
        peers = sum(worker.get("pool") == self._pool for worker in self.others) if self._pool else 0
        share = total_memory() // max(self._config.share, peers + 1)
        found = local_resources(without_gpu=self._no_gpu)
        self.resources = replace(found, memory=min(found.memory, share))
        return self.resources

    def announce(self) -> None:
        when, job = self._announced
        if job != self.job or time.monotonic() - when > self._config.lease / 4:
            self._announced = (time.monotonic(), self.job)
            entry = {
                "name": self._config.name,
                "pid": os.getpid(),
                "job": self._announced[1],
                "version": __version__,
                "pool": self._pool,
                "store_problem": self.store_problem,
            }
            self._ledger.announce(entry | asdict(self.resources), self._config.lease)

    def touch(self) -> float:
        """The broker's time. It is asked for every second or less, so a long gap means an outage."""
        now = self._ledger.now()
        if now - self._last_contact > self._config.lease / 2:
            self.in_touch_since, self._reconnected = now, True
        self._last_contact = now
        return now

    def may_miss_workers(self) -> bool:
        """For a lease's length after an outage, others may not have announced themselves again."""
        now = self.touch()
        return self._reconnected and now - self.in_touch_since < self._config.lease and not self._config.alone
