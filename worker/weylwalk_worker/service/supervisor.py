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
from weylwalk.support.units import time_text

_PR_SET_PDEATHSIG = 1
_QUICK_DEATHS = 5


def dying_with_parent() -> Callable[[], None]:
    """What a child does before it becomes its program."""
    parent = os.getpid()
    prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None

    def prepare() -> None:
        # A hangup is for the supervisor alone. It is blocked, since Celery would undo its being ignored.
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
        if prctl:
            prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
            if os.getppid() != parent:
                os._exit(1)

    return prepare


def python_command(module: str) -> list[str]:
    return [sys.executable, "-P", "-c", f"from weylwalk_worker.service.{module} import main; main()"]


@dataclass
class Child:
    role: str
    command: Sequence[str]
    environment: Mapping[str, str] = field(default_factory=dict, repr=False)
    options: Mapping[str, Any] = field(default_factory=dict)
    obstacle: Callable[[], str] = lambda: ""
    """What stopped it, if that is something that may pass. It is then tried again for as long as it takes."""
    advice: str = "the lines above say why"
    prepare: Callable[[], None] = lambda: None
    """What is done before each start."""
    held_up_by: str = ""
    process: "subprocess.Popen[bytes] | None" = None
    started: float = 0
    quick_deaths: int = 0

    def start(self) -> None:
        self.prepare()
        self.started = time.monotonic()
        self.process = subprocess.Popen(
            self.command,
            env={**os.environ, **self.environment},
            stdin=subprocess.DEVNULL,
            stdout=sys.stderr,
            preexec_fn=dying_with_parent(),
            **self.options,
        )

    def revive(self) -> None:
        status, lifetime = self.process.returncode if self.process else 0, time.monotonic() - self.started
        if self.held_up_by and lifetime < 1:
            return
        if status > 0 and (obstacle := self.obstacle()):
            if obstacle != self.held_up_by:
                log.error("the %s stopped, since %s; it comes back once that is over", self.role, obstacle)
            self.held_up_by = obstacle
        else:
            self.quick_deaths = self.quick_deaths + 1 if lifetime < 10 and status > 0 else 0
            if self.quick_deaths >= _QUICK_DEATHS:
                raise ServiceError(f"the {self.role} keeps exiting with status {status}; {self.advice}")
            log.warning("the %s exited with status %d, and is started again", self.role, status)
        self.start()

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

    def watch(self, chore: Callable[[], None] = lambda: None) -> None:
        while not self.stopping.wait(0.2):
            chore()
            for child in self.children:
                if child.alive:
                    if child.held_up_by and time.monotonic() - child.started > 2:
                        log.warning("the %s is running again", child.role)
                        child.held_up_by = ""
                elif not self.stopping.wait(0.1):
                    child.revive()

    def stop(self, role: str, *, gently: bool = True, patience: float = 600) -> None:
        """Gently means SIGTERM, and time for a checkpoint."""
        processes = [
            child.process for child in self.children if child.role == role and child.alive and child.process
        ]
        descendants: list[psutil.Process] = []
        for process in processes:
            try:
                descendants += psutil.Process(process.pid).children(recursive=True)
            except psutil.Error:
                continue
            process.send_signal(signal.SIGTERM if gently else signal.SIGKILL)
        deadline = time.monotonic() + patience
        if not _await_exit(processes, min(5, patience)):
            log.warning("waiting up to %s for the %s to stop", time_text(patience), role)
            _await_exit(processes, deadline - time.monotonic())
        for process in (*processes, *descendants):
            try:
                process.kill()
            except psutil.Error:
                continue
        for process in processes:
            process.wait()
        while any(map(_running, descendants)) and time.monotonic() < deadline:
            time.sleep(0.005)


def _await_exit(processes: "Sequence[subprocess.Popen[bytes]]", seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while any(process.poll() is None for process in processes):
        if time.monotonic() > deadline:
            return False
        time.sleep(0.005)
    return True


def _running(process: psutil.Process) -> bool:
    try:
        return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return False
