"""`weylwalk serve`: a broker, a gateway and workers under one supervisor."""

import ipaddress
import json
import os
import secrets
import socket
import sys
import threading
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from weylwalk.errors import ServiceError, log
from weylwalk.queue.connection import Connection
from weylwalk.queue.ledger import Claim, Ledger
from weylwalk.store.base import BATCHES, Store
from weylwalk.store.local import write_atomically
from weylwalk.store.locking import exclusive
from weylwalk.store.opening import open_store
from weylwalk.support.tables import Keys
from weylwalk_worker.service.crew import WorkerOptions, absolute, join_store, start_workers, withdraw
from weylwalk_worker.service.own_broker import await_broker, start_broker
from weylwalk_worker.service.reserve import Reserve
from weylwalk_worker.service.supervisor import Child, Supervisor, python_command

_EVERYWHERE = {"0.0.0.0": "127.0.0.1", "::": "::1"}
"""The addresses that stand for all, each with the one at which this machine reaches itself."""


@dataclass(frozen=True)
class ServeOptions:
    directory: Path
    broker: str | None
    store: str | None
    host: str
    advertise: str | None
    broker_port: int | None
    gateway_port: int | None
    upload_limit: int
    embedded: bool


def _listen(host: str, port: int | None, earlier: int | None) -> socket.socket:
    """On the port asked for; else the last one, so that copied connection files still work; else any."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    if port is None and earlier:
        with suppress(OSError):
            return socket.create_server((host, earlier), family=family)
    try:
        return socket.create_server((host, port or 0), family=family)
    except OSError as error:
        raise ServiceError(f"cannot listen on {host} port {port or 'any'}: {error.strerror}") from None


def _address(name: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    with suppress(ValueError):
        return ipaddress.ip_address(name)
    return None


def _advertised(options: ServeOptions) -> str:
    host, name = options.host, options.advertise
    if host in _EVERYWHERE:
        return name or socket.getfqdn()
    if (
        name
        and name not in (host, "localhost")
        and (own := _address(host))
        and (own.is_loopback or _address(name))
    ):
        log.warning(
            "the connection file names %s, but the service listens on %s alone: "
            "pass --host too, or forward the ports",
            *(name, host),
        )
    return name or host


def _connection(options: ServeOptions, kept: Keys, name: str) -> Connection:
    name = f"[{name}]" if ":" in name else name
    broker = options.broker or f"redis://:{kept['password']}@{name}:{kept['broker_port']}/0"
    gateway = (None, None) if options.embedded else (f"http://{name}:{kept['gateway_port']}", kept["token"])
    return Connection(broker, absolute(options.store or str(options.directory / "store")), *gateway)


def _configure(
    supervisor: Supervisor, options: ServeOptions, reserve: Reserve
) -> tuple[Keys, socket.socket | None]:
    """The secrets and ports, which are kept from one start to the next, and the gateway's socket."""
    host, path = options.host, options.directory / "secrets.json"
    kept: Keys = (
        json.loads(path.read_text())
        if path.exists()
        else {"password": secrets.token_hex(24), "token": secrets.token_hex(24)}
    )
    listener = None if options.embedded else _listen(host, options.gateway_port, kept.get("gateway_port"))
    kept["gateway_port"] = listener.getsockname()[1] if listener else kept.get("gateway_port")
    if not options.broker:
        with _listen(host, options.broker_port, kept.get("broker_port")) as probe:
            kept["broker_port"] = probe.getsockname()[1]
        address = (host, kept["broker_port"])
        start_broker(supervisor, options.directory / "broker", address, kept["password"], reserve.shortage)
    write_atomically(path, json.dumps(kept).encode(), mode=0o600)
    return kept, listener


def _start_gateway(
    supervisor: Supervisor, connection: Connection, store_id: str, listener: socket.socket, limit: int
) -> None:
    config = {"broker": connection.broker, "store": connection.store, "token": connection.token}
    text = json.dumps(config | {"store_id": store_id, "upload_limit": limit, "socket": listener.fileno()})
    options = {"pass_fds": [listener.fileno()]}
    supervisor.add(Child("gateway", python_command("gateway"), {"WEYLWALK_GATEWAY": text}, options))


def _clear_after_last_client(ledger: Ledger) -> None:
    """Whoever worked here ended with the last client, so there is no lease to wait out."""
    for job in ledger.running_ids():
        ledger.bury(Claim.of(job, ledger.job(job)), "ended with its client")
    workers, starting = ledger.roll_call()
    for name in (*starting, *(worker["name"] for worker in workers)):
        ledger.withdraw(name)


def _join_own_store(ledger: Ledger, options: ServeOptions, location: str) -> str:
    """Join the store, and note in the service's directory that it has one. Returns its identity.

    If the ledger is lost, that note alone tells a new store from the empty place of a lost mount.
    """
    note = options.directory / "store.json"
    was_removed = not options.store and not os.path.lexists(location)
    if "store_id" not in ledger.settings() and not was_removed and not open_store(location).read_identity():
        with suppress(FileNotFoundError, ValueError):
            if json.loads(note.read_text())["location"] == location:
                raise ServiceError(
                    f"the ledger is empty, and {location} is not the store that this service had: "
                    f"is its disk mounted? To start with a new store there, remove {note}"
                )
    identity = join_store(ledger, location, owner=True)
    content = json.dumps({"format_version": 1, "location": location}).encode()
    if not note.exists() or note.read_bytes() != content:
        write_atomically(note, content)
    return identity


def _recover_or_warn(ledger: Ledger, store: Store, *, private: bool) -> None:
    """Notice an empty ledger beside a store that has jobs. A private service has nobody else to mend that."""
    if ledger.all_ids():
        return
    stored = [*store.names("jobs"), *store.names(BATCHES)]
    if all(map(ledger.has_held, stored)):
        return
    if private:
        from weylwalk.client.recovery import Recovery

        Recovery(ledger, store).run()
    else:
        log.warning("the ledger is empty, but the store holds jobs: `weylwalk recover` takes them in")


def _idle(ledger: Ledger) -> bool:
    with suppress(ServiceError):
        ledger.patience = 0
        return not ledger.running_ids()
    return True


def _follow_client(supervisor: Supervisor) -> None:
    os.read(sys.stdin.fileno(), 1)
    supervisor.stopping.set()


def serve(options: ServeOptions, workers: WorkerOptions) -> None:
    supervisor, ledger, names = Supervisor(), None, []
    refusal = ServiceError(f"another weylwalk is already running in {options.directory}")
    with exclusive(options.directory, refusal, lock_file="lock", patience=3):
        ready, reserve = options.directory / "connection.toml", Reserve(options.directory)
        ready.unlink(missing_ok=True)
        # A private service lives for one run, and the margin that its store leaves is enough.
        tend = (lambda: None) if options.embedded or options.broker else reserve.tend
        tend()
        try:
            kept, listener = _configure(supervisor, options, reserve)
            # The advertised name may lead here only from elsewhere.
            inside = _connection(options, kept, _EVERYWHERE.get(options.host, options.host))
            ledger = await_broker(supervisor, inside.broker)
            store_id = _join_own_store(ledger, options, inside.store or "")
            _recover_or_warn(ledger, open_store(inside.store or ""), private=options.embedded)
            if options.embedded:
                _clear_after_last_client(ledger)
            names = start_workers(supervisor, ledger, inside, store_id, workers, alone=options.embedded)
            if listener:
                if problem := ledger.durability_problem():
                    log.warning(problem)
                _start_gateway(supervisor, inside, store_id, listener, options.upload_limit)
            _connection(options, kept, _advertised(options)).save(ready)
            print(f"ready: {ready}", flush=True)
            if options.embedded:
                threading.Thread(target=_follow_client, args=(supervisor,), daemon=True).start()
            supervisor.watch(tend)
        finally:
            # Celery takes a second to shut down, which an idle private worker need not cost its user.
            supervisor.stop("worker", gently=ledger is not None and not (options.embedded and _idle(ledger)))
            if ledger:
                withdraw(ledger, names)
            supervisor.stop("gateway", patience=10)
            supervisor.stop("broker", gently=not options.embedded, patience=30)
