"""A team of MPI ranks. Importing this starts MPI."""

import math
import os
import pickle
import time
from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

from weylwalk_worker.backends.team import Parcel, T, Team
from weylwalk_worker.backends.watch import Watch

CUDA_AWARE = "WEYLWALK_CUDA_AWARE"
_SPIN_SECONDS = 2e-4
_FAREWELL_SECONDS = 10


def _finished(requests: list[Any], patience: float = math.inf, *, busy: bool = False) -> bool:
    """MPI's own waits spin, and starve the very rank that they wait for if the two share a core.

    Large messages move only while MPI is being called, so a `busy` wait yields but never sleeps.
    """
    started = time.monotonic()
    while not MPI.Request.Testall(requests):
        if (waited := time.monotonic() - started) > patience:
            return False
        if busy or waited < _SPIN_SECONDS:
            os.sched_yield()
        else:
            time.sleep(min(0.01, waited / 50))
    return True


def library_version() -> str:
    return " ".join(MPI.Get_library_version().strip("\0").splitlines()[0].split(",")[0].split())


def _direct_halos_wanted() -> bool:
    """Whether the user has asked for arrays on a GPU to be given to MPI.

    The library is not asked. Some builds of Open MPI claim support for CUDA that is switched off.
    """
    return os.environ.get(CUDA_AWARE, "").strip().lower() not in ("", "0", "false", "no", "off")


def _portable(error: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


class MpiTeam(Team):
    def __init__(self) -> None:
        super().__init__()
        self._world, self._failed = MPI.COMM_WORLD, MPI.COMM_WORLD.Dup()
        self.rank, self.size = self._world.Get_rank(), self._world.Get_size()
        self._machine = self._world.Split_type(MPI.COMM_TYPE_SHARED)
        self.local_rank, self.local_size = self._machine.Get_rank(), self._machine.Get_size()
        self.reads_gpu_memory = _direct_halos_wanted()
        self._watch = Watch(self._world)
        self._watch.start()

    def prepare_threads(self, setup: Callable[[], object]) -> None:
        self._watch.prepare(setup)

    def sharing_cores(self) -> int:
        """How many ranks may run on this one's cores. A launcher may have given each its own."""
        cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else {0}
        return sum(bool(cores & others) for others in self._machine.allgather(cores))

    def gather(self, task: Callable[[], T]) -> list[T]:
        own: Exception | None = None
        try:
            outcome: tuple[Any, Exception | None] = task(), None
        except Exception as error:
            own, outcome = error, (None, _portable(error))
        _finished([self._world.Ibarrier()])
        outcomes = self._world.allgather(outcome)
        for rank, (_, failure) in enumerate(outcomes):
            if failure:
                raise own if own and rank == self.rank else failure
        return [result for result, _ in outcomes]

    def swap(self, outgoing: Sequence[Parcel], incoming: Sequence[Parcel]) -> None:
        requests = [self._world.Irecv(parcel.array, parcel.rank, parcel.tag) for parcel in incoming]
        requests += [self._world.Isend(parcel.array, parcel.rank, parcel.tag) for parcel in outgoing]
        for parcel in outgoing:
            self.sent[parcel.tag] += parcel.array.nbytes
        _finished(requests, busy=True)

    def all_fail(self) -> bool:
        return _finished([self._failed.Ibarrier()], _FAREWELL_SECONDS)

    def abort(self, status: int) -> None:
        self._world.Abort(status)
