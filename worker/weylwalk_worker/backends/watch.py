"""Noticing a rank that has frozen. A launcher sees only those that exit, and MPI would wait for ever."""

import atexit
import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

from weylwalk_worker.backends.host import positive_setting

SILENCE = "WEYLWALK_RANK_SILENCE"
SILENCE_SECONDS = 300
"""Long enough for a rank to sit out a stalled file system."""
_BEAT, _FAREWELL = range(2)
_BEAT_SECONDS = 0.5
_FAREWELL_SECONDS = 0.005


class Watch:
    """The ranks stand in a ring. A thread of each sends beats to the next, and listens to the one before."""

    def __init__(self, world: MPI.Comm) -> None:
        self._ring, self._leaving = world.Dup(), threading.Event()
        self._before, self._next = ((world.Get_rank() + step) % world.Get_size() for step in (-1, 1))
        self._patience = SILENCE_SECONDS if math.isinf(own := positive_setting(SILENCE)) else own
        self._silent, self._before_has_left = 0.0, False
        self._thread = threading.Thread(target=self._run, name="watch", daemon=True)
        self._calling_mpi = threading.Lock()
        self._setups: list[Callable[[], object]] = []

    def start(self) -> None:
        """A library that allows no calls from a second thread goes unwatched."""
        if MPI.Query_thread() == MPI.THREAD_MULTIPLE:
            self._thread.start()
            atexit.register(self._leave)

    def prepare(self, setup: Callable[[], object]) -> None:
        """Have the thread call `setup`. From now on it makes no call of MPI before it has done so."""
        with self._calling_mpi:
            self._setups.append(setup)

    @contextmanager
    def _prepared(self) -> Iterator[None]:
        with self._calling_mpi:
            while self._setups:
                self._setups.pop(0)()
            yield

    def _leave(self) -> None:
        self._leaving.set()
        self._thread.join()

    def _listen(self, waited: float) -> None:
        """Silence is counted in waits and not by the clock, since all ranks may have been suspended."""
        self._silent, status = self._silent + waited, MPI.Status()
        while self._ring.Iprobe(self._before, status=status):
            self._ring.Recv(bytearray(), self._before, status.tag)
            self._silent, self._before_has_left = 0, status.tag == _FAREWELL
        if self._silent > self._patience and not self._before_has_left:
            problem = f"rank {self._before} has been silent for {self._patience:g} s ({SILENCE})"
            print(f"error: {problem}", file=sys.stderr, flush=True)
            time.sleep(_BEAT_SECONDS)  # For the launcher to pass that on.
            self._ring.Abort(1)

    def _run(self) -> None:
        """It leaves no message on its way, which MPI would object to as it ends."""
        sending = []
        while not self._leaving.wait(_BEAT_SECONDS):
            with self._prepared():
                sending.append(self._ring.Isend(b"", self._next, _BEAT))
                sending = [request for request in sending if not request.Test()]
                self._listen(_BEAT_SECONDS)
        with self._prepared():
            sending.append(self._ring.Isend(b"", self._next, _FAREWELL))
            while not (MPI.Request.Testall(sending) and self._before_has_left):
                time.sleep(_FAREWELL_SECONDS)
                self._listen(_FAREWELL_SECONDS)
