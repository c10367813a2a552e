"""Finding jobs among many, a page at a time."""

from collections.abc import Sequence
from typing import TypeVar

from weylwalk.errors import InputError
from weylwalk.model.messages import brief
from weylwalk.queue.ledger import Brief, Ledger
from weylwalk.queue.status import Status

T = TypeVar("T")

STATES = ("queued", "running", "done", "failed", "cancelled")
PAGE = 50


def matching(ledger: Ledger, state: str | None, batch: str | None, name: str | None) -> list[Brief]:
    """Oldest first."""
    if state is not None and state not in STATES:
        raise InputError(f"unknown state {brief(state)}; the choices are {', '.join(STATES)}")
    return [
        job
        for job in ledger.overview()
        if state in (None, job.state) and batch in (None, job.batch or None) and (name or "") in job.name
    ]


def page_of(oldest_first: Sequence[T], page: int, limit: int) -> Sequence[T]:
    """Page 1 has the newest."""
    stop = max(0, len(oldest_first) - (page - 1) * limit)
    return oldest_first[max(0, stop - limit) : stop]


def statuses(ledger: Ledger, jobs: Sequence[Brief]) -> list[Status]:
    """Of those that are still there."""
    ids = [job.id for job in jobs]
    return [Status.of(i, fields) for i, fields in zip(ids, ledger.jobs(ids), strict=True) if fields]
