"""Running a job into a directory, so that an interrupted run resumes when it is repeated."""

import json
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from weylwalk.client.embedded import EmbeddedService
from weylwalk.client.prepare import Request
from weylwalk.errors import DamagedError, InputError
from weylwalk.queue.status import BatchStatus, Status
from weylwalk.results.fetch import held_record, lock_directory, prepare_directory
from weylwalk.results.opening import open_result
from weylwalk.results.result import BatchResult, Result
from weylwalk.store.local import write_atomically

WORK = ".weylwalk"
"""Inside the output directory: the note of the run, and the embedded service's ledger and store."""


def run_key(content: str, out: Path, overwrite: bool) -> str:
    """That of the unfinished run in `out`, if it has this fingerprint; or else that of a new one."""
    record, note = held_record(out), out / WORK / "run.json"
    earlier = json.loads(note.read_text()) if note.is_file() else None
    if earlier and earlier["job"] == content and (not record or not overwrite or earlier["overwrite"]):
        return str(earlier["key"])
    if record and not overwrite:
        raise InputError(f"{out} already holds a result: choose another directory, or pass --overwrite")
    if earlier and not overwrite:
        raise InputError(
            f"{out} holds an unfinished run of another job: choose another directory, or pass --overwrite"
        )
    discard_work(out)
    key = secrets.token_hex(16)
    write_atomically(
        note,
        json.dumps({"format_version": 1, "job": content, "key": key, "overwrite": overwrite}).encode(),
    )
    return key


def discard_work(out: Path) -> None:
    """Remove the work of a run, and leave any result."""
    shutil.rmtree(out / WORK, ignore_errors=True)


@contextmanager
def output_directory(out: Path) -> Iterator[None]:
    """Create `out` and lock it. If it is new and stays empty, it is removed again."""
    created = not out.exists()
    try:
        with lock_directory(out):
            yield
    finally:
        if created:
            with suppress(OSError):
                out.rmdir()


def run_into(
    request: Request,
    out: Path,
    connect: str | None,
    *,
    overwrite: bool = False,
) -> Result | BatchResult:
    """Run the job and fetch it. An old result in `out` is replaced only once the new one is computed."""
    with output_directory(out):
        return _run_into(request, out, connect, overwrite)


def _run_into(request: Request, out: Path, connect: str | None, overwrite: bool) -> Result | BatchResult:
    key = run_key(request.fingerprint, out, overwrite)
    service = None if connect else EmbeddedService((out / WORK).resolve(), 1)
    # Imported only now, while the service starts.
    from weylwalk.client.client import Client
    from weylwalk.client.handle import require_done

    started = False
    try:
        with Client._attached(service) if service else Client(connect) as client:
            handle = client._send(request, key)
            started = True
            if (status := handle.status()).state in ("failed", "cancelled") and _tried(status):
                handle.retry()
            status = handle.wait()
            started = _tried(status)
            if status.state == "done" or (isinstance(status, BatchStatus) and status.counts["done"]):
                prepare_directory(out, handle.id, overwrite=overwrite)
                try:
                    handle._fetch(out, link=service is not None)
                except DamagedError:
                    handle._retry_damaged()
                    status = handle.wait()
                    handle._fetch(out, link=service is not None)
            require_done(status)
    except InputError:
        if not started:
            discard_work(out)
        raise
    discard_work(out)
    return open_result(out)


def _tried(status: Status | BatchStatus) -> bool:
    return any(job.attempts for job in getattr(status, "jobs", [status]))
