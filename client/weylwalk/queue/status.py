"""What the ledger's fields say about a job, in the form that users see."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

from weylwalk.store.items import TRANSIENT_KINDS
from weylwalk.support.tables import Keys
from weylwalk.support.units import time_text
from weylwalk.support.version import __version__


@dataclass(frozen=True)
class Status:
    """`rate` is in steps per second and `eta` in seconds; times are Unix times on the broker's clock.

    `reason` says why a job waits or failed, and whether it has had to compute anything again.
    `refused` marks a job that was too large or invalid.
    """

    id: str
    kind: str
    state: str
    t: int
    t_done: int
    progress: float
    rate: float | None
    eta: float | None
    worker: str | None
    attempts: int
    reason: str
    refused: bool
    method: str | None
    device: str | None
    choice: str | None
    name: str
    priority: int
    batch: str | None
    submitted: float
    started: float | None
    finished: float | None

    @classmethod
    def of(cls, identifier: str, fields: Mapping[str, str]) -> Self:
        def number(name: str) -> float | None:
            return float(fields[name]) if name in fields else None

        plan = json.loads(fields.get("plan", "{}"))
        return cls(
            id=identifier,
            kind=fields["kind"],
            state=fields["state"],
            t=int(fields["t"]),
            t_done=int(fields.get("t_done", 0)),
            progress=number("progress") or 0.0,
            rate=number("rate"),
            eta=number("eta"),
            worker=fields.get("worker") or None,
            attempts=int(fields["attempts"]),
            reason="; ".join(filter(None, (fields["reason"], fields.get("lost_work")))),
            refused="refused" in fields,
            method=plan.get("method"),
            device=plan.get("device"),
            choice=plan.get("reason"),
            name=fields.get("name", ""),
            priority=int(fields["priority"]),
            batch=fields.get("batch"),
            submitted=float(fields["submitted"]),
            started=number("started"),
            finished=number("finished"),
        )


def batch_state(states: Sequence[str]) -> tuple[str, dict[str, int]]:
    """And the number of its jobs in each state."""
    counts = {state: states.count(state) for state in ("running", "queued", "failed", "cancelled", "done")}
    state = next((state for state, count in counts.items() if count), "done")
    return "running" if state == "queued" and counts["queued"] < len(states) else state, counts


@dataclass(frozen=True)
class BatchStatus:
    """A batch is done when all its jobs are, and failed once they have all ended and one has failed."""

    id: str
    state: str
    t_done: int
    progress: float
    counts: dict[str, int]
    reason: str
    jobs: list[Status]

    @classmethod
    def of(cls, identifier: str, jobs: Sequence[Status]) -> Self:
        state, counts = batch_state([job.state for job in jobs])
        progress = sum(job.progress if job.finished is None else 1 for job in jobs) / max(1, len(jobs))
        failed = [job for job in jobs if job.state == "failed"]
        reason = (
            f"{len(failed)} of {len(jobs)} jobs failed; {failed[0].id}: {failed[0].reason}" if failed else ""
        )
        return cls(
            identifier,
            state,
            min((job.t_done for job in jobs), default=0),
            progress,
            counts,
            reason,
            list(jobs),
        )


def ledger_fields(kind: str, keys: Mapping[str, object], **more: object) -> Keys:
    """A new job's entry: its keys, and those that the queue needs without parsing them."""
    return {
        "kind": kind,
        "spec": keys,
        **{name: keys[name] for name in ("t", "device", "priority", "name")},
        **more,
    }


def result_record(identifier: str, fields: Mapping[str, str], items: Sequence[Mapping[str, object]]) -> Keys:
    status = Status.of(identifier, fields)
    transient = TRANSIENT_KINDS if status.state == "done" else ("checkpoint",)
    return {
        "format": "weylwalk-result",
        "package_version": fields.get("package_version", __version__),
        "id": identifier,
        "kind": status.kind,
        "state": status.state,
        "failure": status.reason if status.state in ("failed", "cancelled") else None,
        "job": json.loads(fields["spec"]),
        "parameters": json.loads(fields.get("parameters", "null")),
        "method": status.method,
        "device": status.device,
        "reason": status.choice,
        "worker": status.worker,
        "attempts": status.attempts,
        "submitted": status.submitted,
        "timings": json.loads(fields.get("timings", "{}")),
        "items": sorted(
            (dict(i) for i in items if i["kind"] not in transient),
            key=lambda i: (i["kind"], i["t"], i.get("index", 0)),
        ),
    }


def describe(status: Status | BatchStatus) -> str:
    """In a few words, for a progress bar."""
    if isinstance(status, BatchStatus):
        return ", ".join(f"{count} {state}" for state, count in status.counts.items() if count)
    if status.state == "queued":
        return status.reason
    eta = f", {time_text(status.eta)} left" if status.eta else ""
    if status.kind == "ensemble":
        return f"{status.state}{eta}"
    return f"{status.state}, t = {status.t_done}/{status.t}{eta}"
