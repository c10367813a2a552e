"""Launching the ranks of a job, and standing between them and its tenure.

The first rank asks on its standard output, in lines of JSON, and is answered on its standard input. Empty
lines there show that this process lives. When they stop, or the pipe closes, the ranks end themselves.
"""

import json
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO

import psutil

from weylwalk import errors
from weylwalk.model.job import Evolution
from weylwalk.support.tables import Keys
from weylwalk_worker.devices.launcher import SRUN_ADVICE, find_launcher, launcher_environment
from weylwalk_worker.service.attempt import Attempt
from weylwalk_worker.service.config import ENVIRONMENT
from weylwalk_worker.service.launcher_output import failure_text
from weylwalk_worker.service.start_deadline import START, start_seconds
from weylwalk_worker.service.supervisor import dying_with_parent, python_command
from weylwalk_worker.service.tenure import Fenced, Interrupted, Tenure

MARK = "weylwalk-rank:"
BEAT_SECONDS = 0.2
STOP_SECONDS = 600
"""How long ranks that were told to stop may take over their checkpoint."""
_WITHHELD = (ENVIRONMENT, "WEYLWALK_BROKER", "WEYLWALK_CONNECT")
"""Ranks need no password."""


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
        self._start_seconds = start_seconds()
        self._started = False
        self._too_late = False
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
        waited = 0.0
        while not self._over.wait(BEAT_SECONDS):
            self._say("")
            waited += BEAT_SECONDS  # Not by the clock, since the whole job may have been suspended.
            if not self._started and waited > self._start_seconds:
                self._too_late = True
                self.end()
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
        if "lost_work" in asked:
            self._lease.note_lost_work(asked["lost_work"])
            return None
        if "item" in asked:
            self._attempt.commit(asked["item"])
            return None
        return self._outranked()

    def serve(self, log: IO[bytes]) -> None:
        """Answer the ranks until they end. Whatever else is printed goes to `log`."""
        assert self._process.stdout
        for line in self._process.stdout:
            try:
                asked = json.loads(line.partition(MARK)[2])
            except json.JSONDecodeError:
                if line.strip():
                    log.write(line.encode())
                continue
            if "started" in asked:
                self._started = True
            elif "error" in asked or "timings" in asked:
                self.outcome = self.outcome or asked
            else:
                self._say(json.dumps(self._answer(asked)))
        self._process.wait()

    def death(self, launcher: str, log: IO[bytes]) -> RankDied:
        """The error for ranks that ended with no outcome, in the words of their launcher."""
        status = self._process.returncode
        if self._too_late:
            problem = f"could not start its ranks within {self._start_seconds:g} s ({START})"
        elif not self._started:
            problem = f"could not start its ranks, and {launcher} exited with status {status}"
        else:
            problem = f"lost a rank, and its launcher exited with status {status}"
        if words := failure_text(log):
            problem += f": {words}"
        if launcher == "srun" and not self._started and "--mpi" not in words and "PMI" in words:
            problem += f"; {SRUN_ADVICE}"
        return RankDied(problem)


def run_ranks(attempt: Attempt[Tenure], spec: Evolution, device: str, outranked: Callable[[], bool]) -> None:
    """However it ends, no rank is left running."""
    lease, key = attempt.lease, f"{attempt.prefix}/e{attempt.lease.epoch}/order"
    order = {
        "job": lease.job,
        "epoch": lease.epoch,
        "spec": spec.plain(),
        "device": device,
        "items": attempt.items,
        "store_id": attempt.store.identity,
    }
    attempt.store.put(f"{key}/order.json", json.dumps(order).encode())
    start_seconds()  # A wrong setting is refused before anything is launched.
    command = [
        *find_launcher().command,
        "-n",
        str(spec.slabs),
        *python_command("rank"),
        str(spec.slabs),
        attempt.store.location,
        key,
    ]
    environment = {
        name: value for name, value in launcher_environment().items() if not name.startswith(_WITHHELD)
    }
    with (
        tempfile.TemporaryFile("a+b", buffering=0) as log,
        # In a session of their own, so that a signal to this process's group reaches them only as a request.
        subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            text=True,
            errors="replace",
            env=environment,
            start_new_session=True,
            preexec_fn=dying_with_parent(),
        ) as process,
    ):
        relay = _Relay(attempt, process, outranked)
        threading.Thread(target=relay.beat, name="ranks", daemon=True).start()
        try:
            relay.serve(log)
        finally:
            relay.end()
            with suppress(OSError):
                process.stdin and process.stdin.close()
            with suppress(errors.StoreError, Interrupted):
                attempt.store.remove(key)
        if not relay.outcome:
            lease.check()
            raise relay.death(Path(command[0]).name, log)
    if "error" in relay.outcome:
        raise _error(relay.outcome["kind"], relay.outcome["error"])
    attempt.timings |= relay.outcome["timings"]
