"""Repairing the log of the embedded broker after a power cut."""

import os
import shutil
import time
from pathlib import Path

from weylwalk.errors import log
from weylwalk.store.local import explained, sync, sync_directory

LOG_FOLDER = "appendonlydir"
_BLOCK_BYTES = 2**16


def _length_without_zeros(path: Path) -> int:
    """The length of the file, without the zero bytes at its end."""
    with path.open("rb") as file:
        length = file.seek(0, os.SEEK_END)
        while length:
            start = file.seek(max(0, length - _BLOCK_BYTES))
            content = file.read(length - start).rstrip(b"\0")
            if content:
                return start + len(content)
            length = start
    return 0


def trim_zero_tail(data: Path) -> None:
    """Cut off the zeros at the end of the log in the broker's folder `data`, and keep a copy of the file.

    A file system leaves them if it had grown the file, but had not yet written to it. No command ends with
    a zero byte. The broker itself drops a last command that is cut short.
    """
    for path in (data / LOG_FOLDER).glob("*.incr.aof"):
        with explained(path, "repair"):
            length = _length_without_zeros(path)
            zeros = path.stat().st_size - length
            if not zeros:
                continue
            copy = data / f"{path.name}.before-repair-{time.time_ns()}"
            shutil.copy(path, copy)
            with copy.open("rb+") as file:
                sync(file.fileno())
            sync_directory(data)
            os.truncate(path, length)
        log.warning(
            "the broker's log ended in %d zero bytes, which are cut off; a copy is in %s", zeros, copy
        )
