"""Room on the disk that is held back for the ledger, so that jobs can still be deleted when it is full."""

import errno
import os
import shutil
from contextlib import suppress
from pathlib import Path

from weylwalk.errors import log
from weylwalk.store.local import margin, write_synced
from weylwalk.support.units import size_text

_LEAST = 2**16


class Reserve:
    """A file of no meaning. Half of it is given up whenever the disk fills, since it may fill again."""

    def __init__(self, directory: Path) -> None:
        self._directory, self._path = directory, directory / "reserve"
        self._size = margin(shutil.disk_usage(directory).total)

    def _held(self) -> int:
        with suppress(OSError):
            return self._path.stat().st_size
        return 0

    def _give_way(self) -> None:
        if held := self._held():
            kept = held // 2 if held > 2 * _LEAST else 0
            os.truncate(self._path, kept)
            log.warning(
                "the disk of %s is full: %s of the reserve goes to the ledger; delete jobs, or free space",
                *(self._directory, size_text(held - kept)),
            )

    def tend(self) -> None:
        with suppress(OSError):
            free = shutil.disk_usage(self._directory).free
            if free < min(_LEAST, self._size):
                self._give_way()
            elif free > 3 * self._size and (lacking := self._size - self._held()) > 0:
                with self._path.open("ab") as file:
                    file.write(os.urandom(lacking))  # Zeros would take no room on a disk that compresses.

    def _over_quota(self) -> bool:
        probe = self._directory / "probe"
        try:
            write_synced(probe, os.urandom(_LEAST))
        except OSError as error:
            return error.errno in (errno.ENOSPC, errno.EDQUOT)
        finally:
            probe.unlink(missing_ok=True)
        return False

    def shortage(self) -> str:
        """For a broker that has stopped: whether the disk is the likely cause. If so, room is made."""
        with suppress(OSError):
            if shutil.disk_usage(self._directory).free < self._size or self._over_quota():
                self._give_way()
                return f"the disk of {self._directory} is full"
        return ""
