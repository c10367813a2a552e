"""Getting jobs into the ledger exactly once."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from weylwalk.client.compatibility import release_needed
from weylwalk.client.prepare import Request, fingerprint
from weylwalk.client.session import Session
from weylwalk.errors import InputError, MissingError, ServiceError, log
from weylwalk.model.graphs.job import GraphJob
from weylwalk.model.graphs.network import Network
from weylwalk.model.job import MAX_RANKS, Evolution
from weylwalk.model.kinds import Spec, kind_of
from weylwalk.model.layout import Layout, too_large
from weylwalk.model.messages import brief
from weylwalk.model.state import State
from weylwalk.model.sweep import combinations
from weylwalk.queue.ledger import Ledger
from weylwalk.queue.status import ledger_fields
from weylwalk.queue.unconfirmed import Note
from weylwalk.store.base import Store
from weylwalk.store.graphs import write_network
from weylwalk.store.group import MANIFEST
from weylwalk.store.snapshot import write_state
from weylwalk.support.tables import Keys

ChangeStore = Callable[[Callable[[Store], None]], None]
"""Carries out a change on the store, by whichever way this client may write to it."""


@dataclass(frozen=True)
class Accepted:
    """The id of the job or batch, the batch's record, and the device of each job that is new."""

    identifier: str
    batch: Keys | None
    devices: list[str]


def _require_room(spec: Spec, workers: Sequence[Keys]) -> None:
    """A bound that no method can beat. The workers' planners make the real decision."""
    if isinstance(spec, Evolution):
        layout = Layout(spec)
        whole = layout.state_bytes(spec.t, stored=spec.method != "step" and not spec.obstacle("spectral"))
        room = max(
            worker.get(kind, 0) for worker in workers for kind in ("memory", "gpu_memory", "rank_memory")
        )
        if whole / spec.slabs / 8 > room:
            ranks = math.ceil(1.5 * whole / room)
            divides = ranks <= MAX_RANKS and not spec.ensemble
            raise too_large(spec, whole / spec.slabs, room, ranks=ranks if divides else None)


def _own_uploads(spec: Spec, identifier: str) -> Keys:
    """The job's keys, with uploads named for this submission, so that deleting another cannot take them."""
    if isinstance(spec, Evolution | GraphJob) and spec.uploads:
        names = {key: {"id": fingerprint([identifier, upload])} for key, upload in spec.uploads.items()}
        renamed: Keys = {key: spec.inputs[key].model_copy(update=name) for key, name in names.items()}
        spec = spec.with_inputs(renamed)
    return spec.plain()


def _entries(request: Request, identifier: str) -> tuple[dict[str, Keys], dict[str, State | Network]]:
    """The ledger's entry for each job, and the states to upload, by their ids."""
    jobs, content = {}, request.fingerprint
    inputs: dict[str, State | Network] = {}
    for index, parameters in enumerate(combinations(request.axes or {})):
        prepared = request.jobs[index]
        own = {fingerprint([identifier, name]): state for name, state in prepared.inputs.items()}
        inputs |= own
        more = {"batch": identifier, "parameters": parameters} if request.axes else {}
        keys = _own_uploads(prepared.spec, identifier)
        job = fingerprint([identifier, index])[:16] if request.axes else identifier
        jobs[job] = ledger_fields(
            kind_of(prepared.spec),
            keys,
            uploads=list(own),
            fingerprint=content,
            needs=release_needed(prepared.spec),
            **more,
        )
    return jobs, inputs


def upload_states(inputs: Mapping[str, State | Network], store: Store) -> None:
    for upload, held in inputs.items():
        if store.exists(f"uploads/{upload}/{MANIFEST}"):
            continue
        if isinstance(held, Network):
            write_network(store, f"uploads/{upload}", held)
        else:
            write_state(store, f"uploads/{upload}", held)


def _accept(ledger: Ledger, change_store: ChangeStore, request: Request, key: str) -> Accepted:
    name, content = "batch-" * bool(request.axes) + fingerprint(key)[:16], request.fingerprint
    # A reservation lapses if, during the upload, another client uses the key and then deletes its job.
    for _ in range(3):
        reservation = ledger.reserve(name, content)
        identifier = reservation.identifier
        if reservation.accepted:
            if reservation.accepted != content:
                raise InputError(f"the key {brief(key)} already names another job, {identifier}")
            batch = ledger.batch(identifier) if request.axes else None
            if batch or not request.axes:
                return Accepted(identifier, batch, [])
            continue
        if not request.axes and (workers := ledger.workers()):
            _require_room(request.jobs[0].spec, workers + ledger.seen_workers())
        jobs, inputs = _entries(request, identifier)
        try:
            if inputs:
                change_store(partial(upload_states, inputs))
        except MissingError:
            continue  # `gc` has taken the upload's folder for an abandoned one.
        axes = [[axis, values] for axis, values in (request.axes or {}).items()]
        batch = {"id": identifier, "axes": axes, "jobs": list(jobs)} if axes else None
        if ledger.submit(jobs, batch, reservation):
            return Accepted(identifier, batch, [fields["device"] for fields in jobs.values()])
    raise ServiceError(
        "the job was not accepted: its uploads keep being removed, "
        f"or other clients keep submitting and deleting jobs with the key {brief(key)}"
    )


def _announce(session: Session, accepted: Accepted) -> bool:
    """Wake a worker, and copy the submission to the store. Returns whether the broker was still there."""
    connected = session._messenger.wake(accepted.devices)
    if connected:
        session._update_journals([accepted.identifier])
    return connected


def submit(session: Session, request: Request, key: str | None) -> Accepted:
    """With no key, the jobs are new, unless the same submission from this machine was cut off."""
    ledger = session._ledger
    if key is not None:
        try:
            fingerprint(key)
        except (TypeError, ValueError):
            raise InputError(f"key must be a string, found {brief(key)}") from None
        accepted = _accept(ledger, session._change_store, request, key)
        _announce(session, accepted)
        return accepted
    note = Note(fingerprint([ledger.address, request.fingerprint]))
    try:
        accepted = _accept(ledger, session._change_store, request, note.key)
        connected = _announce(session, accepted)
    except InputError:
        note.discard()
        raise
    except BaseException:
        note.leave()
        raise
    if connected:
        note.discard()
    else:
        note.leave()
        log.warning(
            "%s was accepted, and then the connection dropped; submitting it again gives the same id",
            accepted.identifier,
        )
    return accepted
