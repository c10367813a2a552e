"""Going through the queue, in its order, for the next job that this worker should take."""

import json
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import starmap

from weylwalk.errors import InputError
from weylwalk.model.job import Evolution
from weylwalk.model.kinds import Spec, kind_of, parse_spec
from weylwalk.model.layout import require_disk
from weylwalk.queue.ledger import Fields, Ledger
from weylwalk.queue.messages import Messenger
from weylwalk.queue.releases import NEEDED_RELEASE, may_run
from weylwalk.store.base import Store
from weylwalk.support.tables import Keys
from weylwalk.support.version import __version__
from weylwalk_worker.methods.planner import Plan, make_plan
from weylwalk_worker.service.config import WorkerConfig
from weylwalk_worker.service.placement import Elsewhere, place, plan_for, what_is_needed
from weylwalk_worker.service.presence import Presence

_PAGE = 200


@dataclass(frozen=True)
class Pick:
    """A job to claim; or, if it is `running`, to take parts of."""

    job: str
    epoch: int
    spec: Spec
    plan: Plan
    running: bool = False


def _spec(fields: Fields) -> Spec:
    """The ledger is written by clients, so a job is validated again here."""
    try:
        keys = json.loads(fields["spec"])
    except (KeyError, ValueError):
        raise InputError("the job's entry in the ledger is not valid JSON") from None
    spec = parse_spec(fields.get("kind", ""), keys)
    if isinstance(spec, Evolution) and any(part.kind == "file" for part in (spec.initial, *spec.potential)):
        raise InputError("workers do not open files: submit the job through the client, which uploads them")
    settled = {"device": "cpu"} if "gpu_failure" in fields else {}
    # Methods round differently, so a job keeps the one that it began with.
    if isinstance(spec, Evolution) and "plan" in fields:
        settled["method"] = json.loads(fields["plan"])["method"]
    return parse_spec(fields["kind"], keys | settled) if settled else spec


def _able(workers: Sequence[Keys], fields: Fields) -> list[Keys]:
    """The workers that reach the store, and whose release may run the job."""
    return [
        worker
        for worker in workers
        if may_run(worker.get("version", "0"), fields) and not worker.get("store_problem")
    ]


class Picker:
    def __init__(
        self, config: WorkerConfig, ledger: Ledger, messenger: Messenger, presence: Presence, store: Store
    ) -> None:
        self._config, self._ledger, self._messenger = config, ledger, messenger
        self._presence, self._store = presence, store
        self._passed_over: dict[str, float] = {}
        """Until when each job that cannot run here is left alone, so that a long queue of them is cheap."""
        self._declined: dict[str, int] = {}
        """The running jobs that this worker cannot help with, each with the epoch of that try."""

    def decline(self, job: str, epoch: int) -> None:
        self._declined = dict([*self._declined.items(), (job, epoch)][-_PAGE:])

    def _to_help(self, job: str, fields: Fields) -> Pick | None:
        # Parts are never mixed with those of another release.
        if fields.get("state") != "running" or fields.get("needs") != NEEDED_RELEASE:
            return None
        epoch = int(fields["epoch"])
        if self._declined.get(job) == epoch:
            return None
        try:
            return Pick(job, epoch, spec := _spec(fields), make_plan(spec, self._presence.resources), True)
        except InputError:
            self.decline(job, epoch)
            return None

    def waiting(self) -> Iterator[str]:
        """The jobs in the queue, but for those that this worker has lately passed over."""
        now = time.monotonic()
        start = 0
        while True:
            length = max(_PAGE, start)
            page = self._ledger.queued_ids(start, length)
            yield from (job for job in page if self._passed_over.get(job, 0) < now)
            if len(page) < length:
                return
            start += length

    def _place(self, spec: Spec, others: Sequence[Keys]) -> Plan | Elsewhere:
        own, alone = self._presence.resources, self._config.alone
        return place(spec, own, others, alone=alone, starting=self._presence.starting)

    def _reason_to_wait(self, spec: Spec, fields: Fields) -> str | None:
        """Why a job that no connected worker can run is not to fail, if there is a reason.

        Workers come and go, as at each of Slurm's time limits.
        """
        if self._config.alone:
            return None
        if self._presence.may_miss_workers():
            return "waiting for the workers to connect again"
        need = what_is_needed(spec, self._presence.resources)
        for worker in self._ledger.seen_workers():
            if may_run(worker.get("version", "0"), fields) and plan_for(spec, worker):
                return f"waiting for {need}, such as {worker['name']} was: none is connected"
        if "plan" in fields and "gpu_failure" not in fields:
            return f"waiting for {need}, such as the one that began it: none is connected"
        return None

    def _judge(self, fields: Fields, others: Sequence[Keys]) -> tuple[Spec, Plan | Elsewhere]:
        spec = _spec(fields)
        try:
            plan = self._place(spec, _able(others, fields))
        except InputError:
            if not (reason := self._reason_to_wait(spec, fields)):
                raise
            plan = Elsewhere(reason)
        if isinstance(plan, Plan):
            if fields["epoch"] == "0":
                require_disk(plan.disk, self._store.free_bytes(), spec)
            plan = replace(plan, reason=fields.get("gpu_failure", plan.reason))
        return spec, plan

    def picks(self) -> Iterator[Pick]:
        """Each job that this worker could claim or help with. Others are refused, or left with a reason."""
        others, now = None, time.monotonic()
        self._passed_over = {job: until for job, until in self._passed_over.items() if until > now}
        for job in self.waiting():
            fields = self._ledger.job(job)
            if others is None:
                self._presence.look_around()
                others = self._presence.others
            if fields.get("state") not in ("queued", "running"):
                self._ledger.unqueue_ended(job)
                continue
            if not may_run(__version__, fields):
                self._passed_over[job] = time.monotonic() + self._config.lease
                continue
            if fields["state"] == "running":
                yield from filter(None, [self._to_help(job, fields)])
                continue
            try:
                spec, plan = self._judge(fields, others)
            except InputError as error:
                self._ledger.refuse(job, "; ".join(filter(None, (fields.get("gpu_failure"), str(error)))))
                continue
            if isinstance(plan, Plan):
                yield Pick(job, int(fields["epoch"]), spec, plan)
                continue
            self._ledger.explain(job, plan.reason)
            if plan.worker:
                self._messenger.wake([], plan.worker)
                others = [other | {"job": job} if other["name"] == plan.worker else other for other in others]
            if not plan.possible:
                self._passed_over[job] = time.monotonic() + self._config.lease

    def outranked(self, spec: Spec) -> bool:
        """Whether a more urgent job waits that this worker could run, and no idle worker will.

        A job in parts loses nothing by a pause, so it gives way even to one that only wants more help.
        """
        ids = self._ledger.queued_ids(0, 8)
        head = zip(ids, self._ledger.jobs(ids), strict=True)
        ahead = {job: fields for job, fields in head if int(fields.get("priority", 0)) > spec.priority}
        if kind_of(spec) in ("ensemble", "table") and any(starmap(self._to_help, ahead.items())):
            return True
        urgent = [fields for fields in ahead.values() if fields["state"] == "queued"]
        if not urgent:
            return False
        others = [worker for worker in self._ledger.workers() if worker["name"] != self._config.name]
        return any(self._falls_to_this_worker(fields, _able(others, fields)) for fields in urgent)

    def _falls_to_this_worker(self, fields: Fields, others: Sequence[Keys]) -> bool:
        """Whether this worker could run the job, and none of the idle ones could."""
        if not may_run(__version__, fields):
            return False
        try:
            spec = _spec(fields)
            if any(plan_for(spec, worker) for worker in others if not worker["job"]):
                return False
            return isinstance(self._place(spec, others), Plan)
        except InputError:
            return False
