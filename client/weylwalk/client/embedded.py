"""A private broker and worker that live exactly as long as the client that started them."""

import os
import shutil
import subprocess
import sys
import tempfile
import weakref
from pathlib import Path

from weylwalk.errors import ServiceError, log
from weylwalk.queue.connection import Connection
from weylwalk.store.local import explained


class TemporaryHome:
    """A directory that goes when the last result that reads from it does."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="weylwalk-"))
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)


def worker_command(*arguments: str) -> list[str]:
    """The client never imports the worker's package; it runs it."""
    return [sys.executable, "-P", "-m", "weylwalk_worker", *arguments]


class EmbeddedService:
    """The service watches a pipe from this process, so it stops even if this process is killed."""

    def __init__(self, directory: Path, workers: int) -> None:
        self.directory, self._log = directory, directory / "service.log"
        with explained(directory):
            directory.mkdir(parents=True, exist_ok=True, mode=0o700)
            with self._log.open("ab") as output:
                self._process = subprocess.Popen(
                    worker_command("serve", f"--dir={directory}", f"--workers={workers}", "--embedded"),
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=output,
                    start_new_session=os.name == "posix",
                )
        self._finalizer = weakref.finalize(self, _stop, self._process)

    def connection(self) -> Connection:
        if self._process.stdout is None or not self._process.stdout.readline():
            self._process.wait()
            self.check()
        return Connection.load(self.directory)

    def check(self) -> None:
        if self._process.poll() is not None:
            lines = self._log.read_text(errors="replace").strip().splitlines() or ["no message"]
            raise ServiceError(f"the embedded service stopped: {lines[-1].removeprefix('error: ')}")

    def stop(self) -> None:
        """A running job is checkpointed first."""
        self._finalizer()


def _stop(process: "subprocess.Popen[bytes]") -> None:
    if process.stdin and process.stdout:
        try:
            # A byte as well as the end of the file: a fork of this process may hold the pipe open.
            try:
                process.communicate(b"\n", timeout=5)
            except subprocess.TimeoutExpired:
                log.warning("waiting for the running job's checkpoint; Ctrl-C gives it up")
                process.communicate()
        except KeyboardInterrupt:
            process.kill()
            process.wait()
            raise
