"""Starting the workers of one machine, for `weylwalk worker` and `weylwalk serve`."""

import os
import secrets
import socket
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from weylwalk.errors import InputError, ServiceError, log
from weylwalk.queue.connection import Connection
from weylwalk.queue.ledger import Ledger
from weylwalk.store.base import IDENTITY
from weylwalk.store.opening import open_store
from weylwalk_worker.backends.host import allowed_threads
from weylwalk_worker.devices.gpus import Gpus, driver_version, visible_gpus
from weylwalk_worker.devices.launcher import find_launcher
from weylwalk_worker.devices.resources import CPU_ONLY
from weylwalk_worker.service.config import START_SECONDS, WorkerConfig
from weylwalk_worker.service.supervisor import Child, Supervisor, python_command


@dataclass(frozen=True)
class WorkerOptions:
    count: int | None
    device: str
    lease: float


def absolute(store: str) -> str:
    return store if "://" in store else str(Path(store).resolve())


def join_store(ledger: Ledger, location: str, *, owner: bool) -> str:
    """Return the store's identity, which is made if the store is new.

    A store is refused if it is not the one in which this ledger's results lie, such as a node's own disk.
    """
    store = open_store(location)
    identity = store.read_identity()
    expected = ledger.settings().get("store_id")
    if expected and identity != expected and (not owner or ledger.all_ids()):
        from weylwalk.client.identity import restore_identity

        if not (owner and restore_identity(ledger, store, expected)):
            raise InputError(
                f"{location} is not the store of this service: "
                "workers need its directory on a shared disk, or S3"
            )
        identity = expected
    if not identity:
        identity = secrets.token_hex(16)
        store.put(IDENTITY, identity.encode())
    if owner or not expected:
        ledger.configure(store=location, store_id=identity)
    return identity


def _gpus(options: WorkerOptions) -> Gpus:
    """The GPUs to hand out. Whoever expected more is told why there are not."""
    if options.device == "cpu" or options.count == 0:
        return Gpus(problem=CPU_ONLY)
    gpus = visible_gpus()
    found = len(gpus.names)
    if not found:
        if options.device == "gpu":
            raise InputError(f"--device gpu, but there is no usable GPU: {gpus.problem}")
        (log.warning if driver_version() else log.info)("computing on the CPU: %s", gpus.problem)
    elif options.count and options.count > found:
        log.warning(
            "%d of the %d workers will compute on the CPU: each takes a whole GPU, and this machine has %d",
            *(options.count - found, options.count, found),
        )
    return gpus


def start_workers(
    supervisor: Supervisor,
    ledger: Ledger,
    connection: Connection,
    store_id: str,
    options: WorkerOptions,
    *,
    alone: bool,
) -> list[str]:
    """By default one worker for each visible GPU, or one for the CPU. Returns their names."""
    find_launcher()  # A wrong setting is reported once, and not by each worker for ever.
    gpus, visible = _gpus(options), os.environ.get("CUDA_VISIBLE_DEVICES")
    found = len(gpus.names)
    devices = (visible.split(",") if visible else list(map(str, range(found))))[:found]
    count = max(1, found) if options.count is None else options.count
    names = [f"{socket.gethostname().split('.')[0]}-{os.getpid()}-{index}" for index in range(count)]
    # All are listed before any starts, so that none refuses a job that another could take.
    for index, name in enumerate(names):
        ledger.expect(name, START_SECONDS, gpu=index < found)
    for index, name in enumerate(names):
        no_gpu = "" if index < found else gpus.problem or "other workers have this machine's GPUs"
        store = connection.store or ""
        config = WorkerConfig(connection.broker, store, store_id, name, options.lease, no_gpu, alone, count)
        threads = str(max(1, allowed_threads() // count))
        environment = config.encoded() | {"WEYLWALK_THREADS": threads, "OPENBLAS_NUM_THREADS": threads}
        # A worker that is alone computes on the first GPU, and leaves them all to its ranks.
        environment |= {"CUDA_VISIBLE_DEVICES": devices[index]} if index < found and count > 1 else {}
        supervisor.add(Child("worker", python_command("celery_app"), environment))
    return names


def withdraw(ledger: Ledger, names: list[str]) -> None:
    ledger.patience = 0
    with suppress(ServiceError):
        for name in names:
            ledger.withdraw(name)


def run_workers(connection: Connection, store: str | None, options: WorkerOptions) -> None:
    ledger = Ledger(connection.broker)
    location = store or connection.store or ledger.settings().get("store")
    if not location:
        raise InputError("this broker has no store yet: pass --store with a shared directory or an s3:// URL")
    store_id = join_store(ledger, absolute(location), owner=False)
    if problem := ledger.durability_problem():
        log.warning(problem)
    supervisor, names = Supervisor(), []
    try:
        connection = replace(connection, store=absolute(location))
        names = start_workers(supervisor, ledger, connection, store_id, options, alone=False)
        log.info("working for %s", ledger.address)
        supervisor.watch()
    finally:
        supervisor.stop("worker")
        withdraw(ledger, names)
