"""The process that computes: it claims the jobs that messages point at, and patrols the ledger."""

import json
import math
import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import partial
from typing import Any

from weylwalk import __version__
from weylwalk.errors import InputError, WeylwalkError, log
from weylwalk.model.exact import AmplitudeJob, Spec, TableJob, parse_spec
from weylwalk.model.job import Evolution
from weylwalk.model.layout import require_disk
from weylwalk.queue.ledger import ID, Ledger
from weylwalk.queue.messages import Messenger
from weylwalk.queue.status import result_record
from weylwalk.store.base import open_store
from weylwalk.store.result import RECORD, encode_record
from weylwalk.store.table import write_amplitudes
from weylwalk_worker.backends import load_backend
from weylwalk_worker.exact.site import site_limbs
from weylwalk_worker.machine import Resources, local_resources, total_memory
from weylwalk_worker.methods.planner import Plan
from weylwalk_worker.service.attempt import Attempt
from weylwalk_worker.service.config import WorkerConfig
from weylwalk_worker.service.evolutions import EvolutionRun
from weylwalk_worker.service.lease import Fenced, Interrupted, Lease
from weylwalk_worker.service.placement import Elsewhere, place
from weylwalk_worker.service.tables import run_table

_PAGE = 100


def _spec(fields: dict[str, str]) -> Spec:
    """The ledger is written by clients, so a job is validated again here."""
    try:
        keys = json.loads(fields["spec"])
    except (KeyError, ValueError):
        raise InputError("the job's entry in the ledger is not valid JSON") from None
    spec = parse_spec(fields.get("kind", ""), keys)
    if isinstance(spec, Evolution) and any(part.kind == "file" for part in (spec.initial, *spec.potential)):
        raise InputError("workers do not open files: submit the job through the client, which uploads them")
    # Methods round differently, so a job keeps the one that it began with.
    if isinstance(spec, Evolution) and "plan" in fields:
        return parse_spec("evolution", keys | {"method": json.loads(fields["plan"])["method"]})
    return spec


class Worker:
    def __init__(self, config: WorkerConfig) -> None:
        self._config, self._store = config, open_store(config.store)
        self._ledger, self._messenger = Ledger(config.broker, patience=math.inf), Messenger(config.broker)
        self._stopping, self._job, self._idle_since = threading.Event(), "", time.monotonic()
        self._resources = self._measure()
        self._announced: tuple[float, str] = (-math.inf, "")
        self._scanned = 0

    def _measure(self) -> Resources:
        found = local_resources(without_gpu="" if self._config.use_gpu else "only the CPU was asked for")
        return replace(found, memory=min(found.memory, total_memory() // self._config.share))

    def _announce(self) -> None:
        when, job = self._announced
        if job != self._job or time.monotonic() - when > self._config.lease / 4:
            self._announced = (time.monotonic(), self._job)
            entry = {
                "name": self._config.name,
                "pid": os.getpid(),
                "job": self._announced[1],
                "version": __version__,
            }
            self._ledger.announce(entry | asdict(self._resources), self._config.lease)

    def _place(self, fields: dict[str, str]) -> tuple[Spec, Plan | Elsewhere]:
        spec = _spec(fields)
        others = [worker for worker in self._ledger.workers() if worker["name"] != self._config.name]
        return spec, place(spec, self._resources, others, alone=self._config.alone)

    def _can_take(self, fields: dict[str, str], *, to_refuse: bool = False) -> bool:
        try:
            return fields.get("state") == "queued" and isinstance(self._place(fields)[1], Plan)
        except InputError:
            return to_refuse

    def _outranked(self, priority: int) -> bool:
        """Whether a more urgent job waits that this worker could run, and no idle worker will."""
        waiting = [
            f for f in self._ledger.jobs(self._ledger.queued_ids(0, 8)) if f and int(f["priority"]) > priority
        ]
        return any(map(self._can_take, waiting)) and all(
            worker["job"] or worker["name"] == self._config.name for worker in self._ledger.workers()
        )

    def start_patrol(self) -> None:
        self._announce()
        threading.Thread(target=self._patrol, name="patrol", daemon=True).start()

    def _patrol(self) -> None:
        while True:
            time.sleep(min(1.0, self._config.lease / 5))
            try:
                self._announce()
                self._reap()
                if not self._job and time.monotonic() - self._idle_since > 0.5:
                    self._resources = self._measure()
                    self._find_work()
            except Exception:
                log.exception("the patrol failed, and goes on")

    def _reap(self) -> None:
        for job in self._ledger.expired_ids(self._ledger.now()):
            # This worker's own job is alive whatever its lease says, as after a long outage of the broker.
            if job != self._job and self._ledger.reap(job, 0) == "queued":
                log.warning("%s lost its worker, and is queued again", job)
                self._resend(job)

    def _resend(self, job: str, worker: str | None = None) -> None:
        if fields := self._ledger.job(job):
            self._messenger.wake([(job, fields["device"])], worker)

    def _find_work(self) -> None:
        """An idle worker sends itself the first job that it can take, in case its message was lost."""
        for start in dict.fromkeys((0, self._scanned)):
            ids = self._ledger.queued_ids(start, _PAGE)
            for job, fields in zip(ids, self._ledger.jobs(ids), strict=True):
                if self._can_take(fields, to_refuse=True):
                    self._resend(job, self._config.name)
                    return
        self._scanned = self._scanned + _PAGE if len(ids) == _PAGE else 0

    @contextmanager
    def _busy(self, job: str) -> Iterator[None]:
        before = signal.signal(signal.SIGTERM, lambda *_: self._stopping.set())
        self._job = job
        try:
            yield
        finally:
            self._job, self._idle_since = "", time.monotonic()
            self._stopping.clear()
            signal.signal(signal.SIGTERM, before)

    def look_at(self, job: Any) -> None:
        if not isinstance(job, str) or not ID.fullmatch(job):
            log.warning("ignored a message that names no job")
            return
        with self._busy(job):
            fields = self._ledger.job(job)
            if fields.get("state") != "queued":
                return
            self._resources = self._measure()
            try:
                spec, plan = self._place(fields)
                if isinstance(plan, Plan) and fields["epoch"] == "0":
                    require_disk(plan.disk, self._store.free_bytes(), evolution=isinstance(spec, Evolution))
            except InputError as error:
                self._ledger.refuse(job, str(error))
                return
            if isinstance(plan, Elsewhere):
                self._ledger.explain(job, plan.reason)
                if plan.worker:
                    self._resend(job, plan.worker)
            elif claim := self._ledger.claim(
                job, int(fields["epoch"]), self._config.name, self._config.lease
            ):
                if self._resources.gpu:
                    self._announce()
                self._attempt(Lease(self._ledger, claim, self._config.lease, self._stopping), spec, plan)

    def _attempt(self, lease: Lease, spec: Spec, plan: Plan) -> None:
        job, ledger, started = lease.job, self._ledger, time.perf_counter()
        try:
            with lease:
                fields, items = ledger.with_items(job)
                choice = json.loads(fields.get("plan", "{}"))
                choice = choice if choice.get("device") == plan.device else asdict(plan)
                lease.renew(plan=choice, package_version=__version__)
                attempt = Attempt(self._store, lease, items)
                attempt.sweep()
                self._run(attempt, spec, plan)
                timings = attempt.timings | {"total": time.perf_counter() - started}
                final = {"t_done": spec.t, "progress": 1, "timings": timings}
                fields |= {"state": "done"} | {
                    key: json.dumps(value) for key, value in (final | {"plan": choice}).items()
                }
                lease.check_held()
                # With this record the job's directory opens as a result even if the ledger is lost.
                self._store.put(
                    f"{attempt.prefix}/{RECORD}", encode_record(result_record(job, fields, attempt.items))
                )
            if not ledger.finish(lease.claim, "done", "", final):
                raise Fenced
            attempt.sweep(done=True)
            log.info(
                "%s is done: %s on the %s, %.3g s", job, plan.method, plan.device.upper(), timings["total"]
            )
        except Interrupted as stop:
            log.info("%s: %s", job, stop)
            if ledger.release(lease.claim, str(stop)) == "queued":
                self._resend(job)
        except Exception as error:
            self._failed(lease, error)

    def _failed(self, lease: Lease, error: Exception) -> None:
        if isinstance(error, MemoryError):
            reason = f"the worker ran out of memory: {error}"
        else:
            reason = str(error) if isinstance(error, WeylwalkError) else f"{type(error).__name__}: {error}"
        if not isinstance(error, Fenced) and self._ledger.finish(
            lease.claim, "failed", " ".join(reason.split())[:1000], {}
        ):
            log.error(
                "%s failed: %s",
                lease.job,
                reason,
                exc_info=None if isinstance(error, WeylwalkError) else error,
            )
            return
        log.warning("%s is no longer this worker's: fenced off at epoch %d", lease.job, lease.epoch)
        if not self._ledger.job(lease.job):
            self._store.remove(f"jobs/{lease.job}")

    def _run(self, attempt: Attempt, spec: Spec, plan: Plan) -> None:
        backend, lease, outranked = (
            load_backend(plan.device),
            attempt.lease,
            partial(self._outranked, spec.priority),
        )
        if isinstance(spec, TableJob):
            run_table(attempt, spec, backend, self._messenger, outranked)
        elif isinstance(spec, AmplitudeJob):

            def progress(done: float) -> None:
                lease.report(int(done * spec.t), done)
                lease.check()

            limbs = site_limbs(backend, spec.t, spec.sites, progress)
            attempt.publish("amplitudes", spec.t, partial(write_amplitudes, spec=spec, limbs=limbs))
        else:
            EvolutionRun(attempt, spec, plan.method, outranked).run(backend)
