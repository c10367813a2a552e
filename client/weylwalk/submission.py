"""Getting jobs into the ledger exactly once."""

import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from weylwalk.errors import InputError, ServiceError
from weylwalk.model.exact import Spec, kind_of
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


@contextmanager
def _submission_key(given: str | None, content: str) -> Iterator[str]:
    """A fresh key, unless the same submission from this machine was cut off before it was confirmed."""
    if given is not None:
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
            raise too_large(spec.t, least, room)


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


def submit(ledger: Ledger, messenger: Messenger, store: Any, request: Request, key: str | None) -> str:
    """Returns the id of the job, or of the batch. `store()` gives the store, which only uploads need."""
    content = request.fingerprint
    with _submission_key(key, fingerprint([ledger.address, content])) as chosen:
        stem = fingerprint(chosen)[:16]
        ids = (
            [stem]
            if request.axes is None
            else [fingerprint([stem, i])[:16] for i in range(len(request.jobs))]
        )
        batch = (
            None
            if request.axes is None
            else {"id": f"batch-{stem}", "axes": list(request.axes.items()), "jobs": ids}
        )
        identifier = stem if batch is None else f"batch-{stem}"
        if (known := ledger.field(ids[:1], "fingerprint")[0]) is not None:
            if known != content:
                raise InputError(f"the key {key!r} already names another job, {identifier}")
            return identifier
        workers, jobs = ledger.workers(), {}
        inputs: dict[str, State] = {}
        for job, prepared, parameters in zip(
            ids, request.jobs, combinations(request.axes or {}), strict=True
        ):
            if batch is None:
                _require_room(prepared.spec, workers)
            own = {fingerprint([stem, name]): state for name, state in prepared.inputs.items()}
            inputs |= own
            more = {"batch": identifier, "parameters": parameters} if batch else {}
            keys = _own_uploads(prepared.spec, stem)
            jobs[job] = ledger_fields(
                kind_of(prepared.spec), keys, uploads=list(own), fingerprint=content, **more
            )
        for name, state in inputs.items():
            target: Store = store()
            if not target.exists(f"uploads/{name}/{MANIFEST}"):
                write_state(target, f"uploads/{name}", state)
        ledger.submit(jobs, batch)
    messenger.send((job, fields["device"], fields["priority"]) for job, fields in jobs.items())
    return identifier
