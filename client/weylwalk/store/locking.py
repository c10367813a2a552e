"""Keeping a directory to one process, also on the file systems of clusters that have no `flock`."""

import json
import os
import secrets
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from weylwalk.errors import WeylwalkError
from weylwalk.store.local import explained

HOLDER_FILE = ".weylwalk-holder"
"""Names the process that holds a directory, where there is no `flock`."""

HEARTBEAT_SECONDS = 1.0
SILENCE_SECONDS = 15.0
"""A holder on another host whose file stays unchanged for this long has died."""


@contextmanager
def exclusive(
    directory: Path, refusal: WeylwalkError, *, lock_file: str | None = None, patience: float = 0
) -> Iterator[None]:
    """Create `directory` and hold it. Raise `refusal` if another still holds it after `patience` seconds.

    The lock is on the directory itself, or on `lock_file` in it. It ends with the process, however that ends.
    """
    with ExitStack() as stack:
        with explained(directory):
            directory.mkdir(parents=True, exist_ok=True)
            if lock_file:
                descriptor = os.open(directory / lock_file, os.O_WRONLY | os.O_CREAT, 0o666)
            elif os.name == "posix":
                descriptor = os.open(directory, os.O_RDONLY)
            else:
                descriptor = None
            if descriptor is not None:
                stack.callback(os.close, descriptor)
            deadline = time.monotonic() + patience
            while not _acquire(directory, descriptor, stack):
                if time.monotonic() >= deadline:
                    raise refusal
                time.sleep(0.1)
        yield


def _acquire(directory: Path, descriptor: int | None, stack: ExitStack) -> bool:
    """Try once to take the directory until `stack` closes."""
    if descriptor is not None:
        import fcntl

        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
        except BlockingIOError:
            return False
        except OSError:
            pass  # Lustre answers ENOSYS, Cray's DVS 524, and NFS answers ENOLCK or EBADF.
    return _acquire_by_file(directory / HOLDER_FILE, stack)


def _acquire_by_file(path: Path, stack: ExitStack) -> bool:
    """Create the holder's file, and rewrite it as a heartbeat for as long as the directory is held."""
    import psutil

    _remove_if_abandoned(path)
    try:
        file = stack.enter_context(path.open("xb", buffering=0))
    except FileExistsError:
        return False
    holder = {"host": socket.gethostname(), "pid": os.getpid(), "started": psutil.Process().create_time()}
    released = threading.Event()

    def write_beat(count: int) -> None:
        # A full disk is reported by the work itself, and must not keep a user from deleting jobs.
        with suppress(OSError):
            file.seek(0)
            file.write(json.dumps(holder | {"beat": count}).encode())
            os.fsync(file.fileno())

    def keep_beating() -> None:
        count = 0
        while not released.wait(HEARTBEAT_SECONDS):
            count += 1
            write_beat(count)

    def release() -> None:
        released.set()
        heartbeat.join()
        with suppress(OSError):
            # A process that was suspended for long may have been replaced.
            if os.path.samestat(path.stat(), os.fstat(file.fileno())):
                path.unlink()

    write_beat(0)
    heartbeat = threading.Thread(target=keep_beating, daemon=True)
    heartbeat.start()
    stack.callback(release)
    return True


def _remove_if_abandoned(path: Path) -> None:
    """Remove a dead holder's file. If two processes find it dead, the slower one removes nothing."""
    with suppress(FileNotFoundError), path.open("rb") as judged:
        if not _holder_has_died(path):
            return
        taken = path.rename(path.with_name(f"{path.name}.{secrets.token_hex(4)}"))
        if os.path.samestat(taken.stat(), os.fstat(judged.fileno())):
            taken.unlink()
        else:
            taken.rename(path)


def _holder_has_died(path: Path) -> bool:
    """Whether the file was left by a dead process. One on another host is judged by its heartbeat."""
    import psutil

    with suppress(FileNotFoundError):
        content = path.read_bytes()
        with suppress(ValueError, KeyError, TypeError):
            holder = json.loads(content)
            if holder["host"] == socket.gethostname():
                try:
                    process = psutil.Process(holder["pid"])
                    # Setting the clock shifts the time of a process's start a little.
                    if abs(process.create_time() - holder["started"]) < 5:
                        return bool(process.status() == psutil.STATUS_ZOMBIE)
                except psutil.NoSuchProcess:
                    return True
                except psutil.AccessDenied:
                    pass
        deadline = time.monotonic() + SILENCE_SECONDS
        while path.read_bytes() == content:
            if time.monotonic() > deadline:
                return True
            time.sleep(HEARTBEAT_SECONDS / 4)
    return False
