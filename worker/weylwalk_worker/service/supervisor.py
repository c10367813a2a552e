"""Child processes that are restarted when they die, and that never outlive their parent."""

import ctypes
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import psutil

from weylwalk.errors import ServiceError, log

_PR_SET_PDEATHSIG = 1
_QUICK_DEATHS = 5


def _tied_to(parent: int) -> Callable[[], None] | None:
    if sys.platform != "linux":
        return None
    prctl = ctypes.CDLL(None).prctl

    def tie() -> None:
        prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
        if os.getppid() != parent:
            os._exit(1)

    return tie


def python_command(module: str) -> list[str]:
    return [sys.executable, "-P", "-c", f"from weylwalk_worker.service.{module} import main; main()"]


@dataclass
class Child:
    role: str
    command: Sequence[str]
    environment: Mapping[str, str] = field(default_factory=dict, repr=False)
    options: Mapping[str, Any] = field(default_factory=dict)
    process: "subprocess.Popen[bytes] | None" = None
    started: float = 0
    quick_deaths: int = 0

    def start(self) -> None:
        self.started = time.monotonic()
        self.process = subprocess.Popen(
            self.command,
            env={**os.environ, **self.environment},
            stdin=subprocess.DEVNULL,
            stdout=sys.stderr,
            preexec_fn=_tied_to(os.getpid()),
            **self.options,
        )

    @property
    def alive(self) -> bool:
        return self.process is not None and self.process.poll() is None


class Supervisor:
    def __init__(self) -> None:
        self.children: list[Child] = []
        self.stopping = threading.Event()
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
                signal.signal(number, self._on_signal)

    def _on_signal(self, number: int, frame: object) -> None:
        if self.stopping.is_set() and number == signal.SIGINT:
            self.stop("worker", gently=False)
        threading.Thread(
            target=self.stopping.set
        ).start()  # The interrupted thread may hold the event's lock.

    def add(self, child: Child) -> Child:
        self.children.append(child)
        child.start()
        return child

    def watch(self) -> None:
        while not self.stopping.wait(0.2):
            for child in self.children:
                if child.process and not child.alive and not self.stopping.wait(0.1):
                    status = child.process.returncode
                    quick = time.monotonic() - child.started < 10 and status > 0
                    child.quick_deaths = child.quick_deaths + 1 if quick else 0
                    if child.quick_deaths >= _QUICK_DEATHS:
                        raise ServiceError(
                            f"the {child.role} keeps exiting with status {status}; the lines above say why"
                        )
                    log.warning("the %s exited with status %d, and is started again", child.role, status)
                    child.start()

    def stop(self, role: str, *, gently: bool = True, patience: float = 600) -> None:
        """Gently means SIGTERM, and time for a checkpoint."""
        processes = [
            child.process for child in self.children if child.role == role and child.alive and child.process
        ]
        descendants: list[Any] = []
        for process in processes:
            try:
                descendants += psutil.Process(process.pid).children(recursive=True)
            except psutil.Error:
                continue
            process.send_signal(signal.SIGTERM if gently else signal.SIGKILL)
        deadline = time.monotonic() + patience
        while any(process.poll() is None for process in processes) and time.monotonic() < deadline:
            time.sleep(0.005)
        for process in (*processes, *descendants):
            try:
                process.kill()
            except psutil.Error:
                continue
        for process in processes:
            process.wait()
        while any(map(_running, descendants)) and time.monotonic() < deadline:
            time.sleep(0.005)


def _running(process: Any) -> bool:
    try:
        return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return False
