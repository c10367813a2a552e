"""Getting jobs into the ledger exactly once."""

import secrets
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from weylwalk.errors import InputError, ServiceError
from weylwalk.model.exact import Spec, kind_of
from weylwalk.model.fields import brief
from weylwalk.model.initial import Upload
from weylwalk.model.job import Evolution
from weylwalk.model.layout import Layout, too_large
from weylwalk.model.state import State
from weylwalk.model.sweep import combinations
from weylwalk.paths import cache_directory
from weylwalk.prepare import Request, fingerprint
from weylwalk.queue.ledger import Ledger
from weylwalk.queue.messages import Messenger
from weylwalk.queue.status import ledger_fields
from weylwalk.store.base import Store
from weylwalk.store.group import MANIFEST
from weylwalk.store.snapshot import write_state

Announced = list[tuple[str, str, int]]


@contextmanager
def _submission_key(given: str | None, content: str) -> Iterator[str]:
    """A fresh key, unless the same submission from this machine was cut off before it was confirmed."""
    if given is not None:
        try:
            fingerprint(given)
        except (TypeError, ValueError):
            raise InputError(f"key must be a string, found {brief(given)}") from None
        yield given
        return
    note, key = cache_directory() / "unconfirmed" / content, secrets.token_hex(16)
    with suppress(OSError):
        earlier = note.read_text()
        note.unlink()  # Of two processes that race for the note, one fails here and keeps its own key.
        key = earlier
    try:
        yield key
    except (ServiceError, KeyboardInterrupt):
        with suppress(OSError):
            note.parent.mkdir(parents=True, exist_ok=True)
            note.write_text(key)
        raise


def _require_room(spec: Spec, workers: Sequence[dict[str, Any]]) -> None:
    """A bound that no method can beat. The workers' planners make the real decision."""
    if isinstance(spec, Evolution) and workers:
        layout = Layout(spec)
        least = layout.state_bytes(spec.t, stored=spec.free and spec.method != "step")
        room = max(max(worker["memory"], worker["gpu_memory"]) for worker in workers)
        if least / 8 > room:
            raise too_large(spec, least, room)


def _own_uploads(spec: Spec, identifier: str) -> dict[str, Any]:
    """The job's keys, with uploads named for this submission, so that deleting another cannot take them."""
    keys = spec.plain()
    if isinstance(spec, Evolution):
        for part, table in zip(
            (spec.initial, *spec.potential), (keys["initial"], *keys["potential"]), strict=True
        ):
            if isinstance(part, Upload):
                table["id"] = fingerprint([identifier, part.id])
    return keys


def _entries(request: Request, identifier: str) -> tuple[dict[str, dict[str, Any]], dict[str, State]]:
    """The ledger's entry for each job, and the states to upload, by their ids."""
    jobs, content = {}, request.fingerprint
    inputs: dict[str, State] = {}
    for index, parameters in enumerate(combinations(request.axes or {})):
        prepared = request.jobs[index]
        own = {fingerprint([identifier, name]): state for name, state in prepared.inputs.items()}
        inputs |= own
        more = {"batch": identifier, "parameters": parameters} if request.axes else {}
        keys = _own_uploads(prepared.spec, identifier)
        job = fingerprint([identifier, index])[:16] if request.axes else identifier
        jobs[job] = ledger_fields(
            kind_of(prepared.spec), keys, uploads=list(own), fingerprint=content, **more
        )
    return jobs, inputs


def _accept(ledger: Ledger, store: Callable[[], Store], request: Request, key: str) -> tuple[str, Announced]:
    name, content = "batch-" * bool(request.axes) + fingerprint(key)[:16], request.fingerprint
    # A reservation lapses if, during the upload, another client uses the key and then deletes its job.
    for _ in range(3):
        reservation = ledger.reserve(name, content)
        identifier = reservation.identifier
        if reservation.accepted:
            if reservation.accepted != content:
                raise InputError(f"the key {brief(key)} already names another job, {identifier}")
            return identifier, []
        if not request.axes:
            _require_room(request.jobs[0].spec, ledger.workers())
        jobs, inputs = _entries(request, identifier)
        for upload, state in inputs.items():
            if not store().exists(f"uploads/{upload}/{MANIFEST}"):
                write_state(store(), f"uploads/{upload}", state)
        batch = (
            {"id": identifier, "axes": list(request.axes.items()), "jobs": list(jobs)}
            if request.axes
            else None
        )
        if ledger.submit(jobs, batch, reservation):
            return identifier, [(job, fields["device"], fields["priority"]) for job, fields in jobs.items()]
    raise ServiceError(f"other clients keep submitting and deleting jobs with the key {brief(key)}")


def submit(
    ledger: Ledger, messenger: Messenger, store: Callable[[], Store], request: Request, key: str | None
) -> str:
    """Returns the id of the job, or of the batch. `store()` gives the store, which only uploads need."""
    with _submission_key(key, fingerprint([ledger.address, request.fingerprint])) as chosen:
        identifier, announced = _accept(ledger, store, request, chosen)
    messenger.send(announced)
    return identifier
