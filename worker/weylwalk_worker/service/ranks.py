"""Launching the ranks of a job, and standing between them and its tenure.

The first rank asks on its standard output, in lines of JSON, and is answered on its standard input. Empty
lines there show that this process lives. When they stop, or the pipe closes, the ranks end themselves.
"""

import json
import os
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import IO

import psutil

from weylwalk import errors
from weylwalk.model.job import Evolution
from weylwalk.support.tables import Keys
from weylwalk_worker.devices.launcher import find_launcher
from weylwalk_worker.service.attempt import Attempt
from weylwalk_worker.service.config import ENVIRONMENT
from weylwalk_worker.service.supervisor import dying_with_parent, python_command
from weylwalk_worker.service.tenure import Fenced, Interrupted, Tenure

MARK = "weylwalk-rank:"
BEAT_SECONDS = 0.2
STOP_SECONDS = 600
"""How long ranks that were told to stop may take over their checkpoint."""
_WITHHELD = (ENVIRONMENT, "WEYLWALK_BROKER", "WEYLWALK_CONNECT", "PMI_")
"""Ranks need no password, and must not take themselves for ranks of whatever launched this process."""


class RankDied(errors.JobError):
    """The ranks ended with no word of why."""


class RankGpuFailed(errors.JobError):
    """The GPU of a rank raised an error."""


def _error(kind: str, text: str) -> Exception:
    own: dict[str, type[Exception]] = {
        "Interrupted": Interrupted,
        "gpu": RankGpuFailed,
        "MemoryError": MemoryError,
    }
    return own.get(kind, getattr(errors, kind, errors.JobError))(text)


class _Relay:
    def __init__(
        self, attempt: Attempt[Tenure], process: "subprocess.Popen[str]", outranked: Callable[[], bool]
    ) -> None:
        self._attempt, self._lease, self._process, self._outranked = (
            attempt,
            attempt.lease,
            process,
            outranked,
        )
        self._speaking, self._over, self._stepping = threading.Lock(), threading.Event(), False
        self._family: set[psutil.Process] = set()
        self.outcome: Keys | None = None

    def _say(self, line: str) -> None:
        assert self._process.stdin
        with self._speaking, suppress(OSError, ValueError):
            print(line, file=self._process.stdin, flush=True)

    def _note_family(self) -> None:
        """Once their launcher is dead, its children can no longer be found."""
        with suppress(psutil.Error):
            self._family.update(psutil.Process(self._process.pid).children(recursive=True))

    def end(self) -> None:
        """A launcher that is asked to stop also ends its ranks on other machines."""
        self._over.set()
        if self._process.poll() is None:
            self._note_family()
            self._process.terminate()
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(1)
        self._process.kill()
        for member in list(self._family):
            with suppress(psutil.Error):
                member.kill()

    def beat(self) -> None:
        """Ranks that have taken no step yet, or whose job is another's, have nothing to save."""
        deadline = None
        while not self._over.wait(BEAT_SECONDS):
            self._say("")
            try:
                if self._lease.reason_to_stop:
                    deadline = deadline or time.monotonic() + STOP_SECONDS * self._stepping
            except Fenced:
                deadline = time.monotonic()
            if deadline and time.monotonic() >= deadline:
                self.end()

    def _answer(self, asked: Keys) -> object:
        if "progress" in asked:
            if not self._stepping:
                self._note_family()
            self._stepping = True
            self._lease.report(asked["t"], asked["progress"])
            return self._lease.reason_to_stop
        if "item" in asked:
            self._attempt.commit(asked["item"])
            return None
        return self._outranked()

    def serve(self) -> None:
        assert self._process.stdout
        for line in self._process.stdout:
            with suppress(json.JSONDecodeError):
                asked = json.loads(line.partition(MARK)[2])
                if "error" in asked or "timings" in asked:
                    self.outcome = self.outcome or asked
                else:
                    self._say(json.dumps(self._answer(asked)))
        self._process.wait()


def _last_words(log: IO[bytes]) -> str:
    """A rank's own error says more than what MPI and the launcher add to it."""
    log.seek(max(0, log.seek(0, 2) - 2000))
    lines = [line.strip(" =-\t") for line in log.read().decode(errors="replace").splitlines()]
    own = [line.removeprefix("error: ") for line in lines if line.startswith("error: ")]
    return next((f": {line[:300]}" for line in reversed(own or lines) if line), "")


def run_ranks(attempt: Attempt[Tenure], spec: Evolution, device: str, outranked: Callable[[], bool]) -> None:
    """However it ends, no rank is left running."""
    lease, key = attempt.lease, f"{attempt.prefix}/e{attempt.lease.epoch}/order"
    order = {
        "job": lease.job,
        "epoch": lease.epoch,
        "spec": spec.plain(),
        "device": device,
        "items": attempt.items,
    }
    attempt.store.put(f"{key}/order.json", json.dumps(order).encode())
    command = [
        *find_launcher().command,
        "-n",
        str(spec.slabs),
        *python_command("rank"),
        str(spec.slabs),
        attempt.store.location,
        key,
    ]
    with (
        tempfile.TemporaryFile() as log,
        # In a session of their own, so that a signal to this process's group reaches them only as a request.
        subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            text=True,
            errors="replace",
            env={name: value for name, value in os.environ.items() if not name.startswith(_WITHHELD)},
            start_new_session=True,
            preexec_fn=dying_with_parent(),
        ) as process,
    ):
        relay = _Relay(attempt, process, outranked)
        threading.Thread(target=relay.beat, name="ranks", daemon=True).start()
        try:
            relay.serve()
        finally:
            relay.end()
            with suppress(OSError):
                process.stdin and process.stdin.close()
            with suppress(errors.StoreError, Interrupted):
                attempt.store.remove(key)
        if not relay.outcome:
            lease.check()
            raise RankDied(
                f"lost a rank, and its launcher exited with status {process.returncode}{_last_words(log)}"
            )
    if "error" in relay.outcome:
        raise _error(relay.outcome["kind"], relay.outcome["error"])
    attempt.timings |= relay.outcome["timings"]
