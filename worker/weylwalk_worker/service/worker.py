"""The process that computes: a message wakes it, and it takes jobs from the ledger. A thread patrols."""

import math
import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from weylwalk.errors import InputError, StoreError, UnreachableError, log
from weylwalk.queue.copying import keep_copying
from weylwalk.queue.ledger import Claim, Ledger
from weylwalk.queue.messages import Messenger
from weylwalk.store.journal import JobJournal
from weylwalk.store.opening import open_store
from weylwalk_worker.devices.gpus import error_text, raised_by_gpu
from weylwalk_worker.service.config import START_SECONDS, WorkerConfig
from weylwalk_worker.service.device import gpu_problem, release_gpu
from weylwalk_worker.service.helping import help_with
from weylwalk_worker.service.lease import Lease, PartLease
from weylwalk_worker.service.picking import Pick, Picker
from weylwalk_worker.service.presence import Presence
from weylwalk_worker.service.running import Run
from weylwalk_worker.service.sharing import Colleagues

SHIFT_SECONDS = 2
"""For this long one message serves job after job. Then Celery gets its turn, in case it is shutting down."""


class Worker:
    def __init__(self, config: WorkerConfig) -> None:
        self._config, self._store = config, open_store(config.store, config.store_id)
        # A connection that has gone silent is replaced well within a lease.
        self._ledger = Ledger(config.broker, patience=math.inf, timeout=min(15, max(2, config.lease / 3)))
        self._messenger = Messenger(config.broker)
        self._ledger.expect(config.name, START_SECONDS, gpu=not config.no_gpu)
        self._presence = Presence(config, self._ledger, config.no_gpu or gpu_problem(config.name))
        self._picker = Picker(config, self._ledger, self._messenger, self._presence, self._store)
        self._stopping, self._at_work = threading.Event(), threading.Lock()
        self._idle_since = time.monotonic()
        self._dead_gpu = ""
        self._leading = ""

    def start_patrol(self) -> None:
        self._presence.announce()
        threading.Thread(target=self._patrol, name="patrol", daemon=True).start()
        keep_copying(self._ledger, self._store)

    def _patrol(self) -> None:
        while True:
            time.sleep(min(1.0, self._config.lease / 5))
            try:
                self._presence.announce()
                self._reap()
                if time.monotonic() - self._idle_since > 0.5 and self._at_work.acquire(blocking=False):
                    try:
                        self._while_idle()
                    finally:
                        self._at_work.release()
            except Exception:
                log.exception("the patrol failed, and goes on")

    def _reap(self) -> None:
        for job in self._ledger.expired_ids(self._presence.touch()):
            # This worker's own job is alive whatever its lease says, as after a long outage of the broker.
            if job != self._leading and self._ledger.reap(job, self._presence.in_touch_since) == "queued":
                log.warning("%s lost its worker, and is queued again", job)
                self._messenger.wake([self._ledger.job(job).get("device", "")])

    def _while_idle(self) -> None:
        with self._minding_the_gpu():
            self._presence.look_around()
        if self._dead_gpu:
            log.error("%s starts afresh, since its GPU died: %s", self._config.name, self._dead_gpu)
            self._ledger.expect(self._config.name, START_SECONDS, gpu=True)
            os._exit(0)  # Celery replaces this process, and the new one tests the GPU.
        # A job's message may have been lost.
        if self._presence.store_problem or next(self._picker.waiting(), None):
            self._messenger.wake([], self._config.name)

    @contextmanager
    def _minding_the_gpu(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not raised_by_gpu(error):
                raise
            self._dead_gpu = error_text(error)

    @contextmanager
    def _shift(self) -> Iterator[None]:
        with self._at_work, self._minding_the_gpu():
            before = signal.signal(signal.SIGTERM, lambda *_: self._stopping.set())
            try:
                yield
            except StoreError as error:
                if not self._presence.store_problem:
                    log.warning("%s takes no job for now: %s", self._config.name, error)
                self._presence.store_problem = str(error)
            finally:
                self._presence.job = self._leading = ""
                self._stopping.clear()
                signal.signal(signal.SIGTERM, before)

    def _require_store(self) -> None:
        """Raise `UnreachableError` unless the store is in its place, and is the one that the ledger names."""
        self._store.require_identity()
        if self._ledger.name_store(self._config.store, self._config.store_id) != self._config.store_id:
            raise UnreachableError(f"the service has another store than {self._config.store}")
        self._presence.store_problem = ""

    def _claim(self) -> tuple[Pick, Claim | None] | None:
        """A job that is running needs no claim."""
        self._store.require_identity()
        for pick in self._picker.picks():
            if self._stopping.is_set():
                break
            self._presence.job = pick.job
            if pick.running:
                return pick, None
            try:
                stored_epoch = JobJournal(self._store, pick.job).last_epoch()
            except UnreachableError:
                raise
            except (StoreError, InputError):
                stored_epoch = 0  # The try meets the same error, and fails the job with it.
            claim = self._ledger.claim(
                pick.job, pick.epoch, self._config.name, self._config.lease, stored_epoch
            )
            if claim:
                self._leading = pick.job
                return pick, claim
            self._presence.job = ""
        return None

    def _wake_another(self) -> None:
        if any(not other["job"] for other in self._presence.others) and self._ledger.queued_ids(0, 1):
            self._messenger.wake(["auto"])

    def _run(self, pick: Pick, claim: Claim | None) -> None:
        config, call = self._config, partial(self._messenger.wake, [pick.spec.device])
        colleagues = Colleagues(config.name, call, partial(self._picker.outranked, pick.spec))
        if claim:
            lease = Lease(self._ledger, self._store, claim, config.lease, self._stopping)
            Run(pick, lease, self._store, colleagues).carry_out()
        elif not help_with(
            pick,
            PartLease(self._ledger, self._store, pick.job, config.lease, self._stopping),
            self._store,
            colleagues,
        ):
            self._picker.decline(pick.job, pick.epoch)
        self._presence.job, self._leading, self._idle_since = "", "", time.monotonic()
        if pick.plan.device == "gpu":
            self._dead_gpu = release_gpu()

    def work(self) -> None:
        with self._shift():
            self._require_store()
            first, deadline = True, time.monotonic() + SHIFT_SECONDS
            while not (self._dead_gpu or self._stopping.is_set()) and (claimed := self._claim()):
                # Other workers leave `auto` jobs to a GPU for as long as it is listed as idle.
                if first or self._presence.resources.gpu:
                    self._presence.announce()
                if first:
                    self._wake_another()
                self._run(*claimed)
                first = False
                if time.monotonic() > deadline:
                    self._messenger.wake([], self._config.name)
                    break
