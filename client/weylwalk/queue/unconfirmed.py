"""Notes of submissions whose outcome their user may not have learnt, so that repeating one is safe."""

import os
import secrets
import socket
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from weylwalk.support.paths import cache_directory


def _host() -> str:
    return socket.gethostname().encode(errors="replace").hex()[:64]


class Note:
    """The key of one submission. It is written down before anything is sent.

    While a process uses a note, the file is named CONTENT.HOST.PID.RANDOM. The same submission takes it over
    once that process has died, or has left it under the name CONTENT.
    """

    def __init__(self, content: str) -> None:
        self.key, self._content = secrets.token_hex(16), content
        self._path: Path | None = None
        # With no cache directory there are no notes, and submitting still works.
        with suppress(OSError, RuntimeError):
            folder = cache_directory() / "unconfirmed"
            folder.mkdir(parents=True, exist_ok=True)
            self._path = path = folder / f"{content}.{_host()}.{os.getpid()}.{secrets.token_hex(4)}"
            for orphan in self._orphans(folder):
                with suppress(FileNotFoundError):  # Of two processes that race for a note, one fails here.
                    orphan.replace(path)
                    self.key = path.read_text() or self.key
                    break
            if not path.exists() or not path.stat().st_size:
                path.write_text(self.key)

    def _orphans(self, folder: Path) -> Iterator[Path]:
        yield folder / self._content
        for path in folder.glob(f"{self._content}.{_host()}.*.*"):
            import psutil

            if not psutil.pid_exists(int(path.name.split(".")[2])):
                yield path

    def leave(self) -> None:
        with suppress(OSError):
            if self._path:
                self._path.replace(self._path.with_name(self._content))

    def discard(self) -> None:
        with suppress(OSError):
            if self._path:
                self._path.unlink()
