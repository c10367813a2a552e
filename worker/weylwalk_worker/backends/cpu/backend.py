"""The CPU back end: it shares work between threads, and leaves small work on the calling one."""

from collections.abc import Callable, Sequence
from functools import cache
from types import ModuleType

import numpy as np
from threadpoolctl import ThreadpoolController

from weylwalk_worker.backends.cpu.flocks.flock import CpuFlock
from weylwalk_worker.backends.cpu.gather import CpuGather
from weylwalk_worker.backends.cpu.residues import CpuResidues
from weylwalk_worker.backends.cpu.spectra import CpuSpectra
from weylwalk_worker.backends.cpu.stepping.stepper import CpuStepping
from weylwalk_worker.backends.cpu.threads import Threads
from weylwalk_worker.backends.gather import Wiring
from weylwalk_worker.backends.host import allowed_threads
from weylwalk_worker.backends.interface import T, U
from weylwalk_worker.backends.stepping import Loaded
from weylwalk_worker.backends.team import Parcel, Team

_libraries = cache(ThreadpoolController)


class CpuBackend:
    name = "cpu"
    xp: ModuleType = np

    def __init__(self, threads: int | None = None) -> None:
        self.threads = pool = Threads(threads or allowed_threads())
        self.width = pool.count
        self.stepping, self.spectra, self.residues = CpuStepping(pool), CpuSpectra(pool), CpuResidues(pool)

    def flock(self, step: Loaded, probe: Loaded, start: np.ndarray, members: int) -> CpuFlock:
        return CpuFlock(step, probe, start, members)

    def gather(self, wiring: Wiring) -> CpuGather:
        return CpuGather(self.threads, wiring)

    def to_host(self, array: np.ndarray) -> np.ndarray:
        return array

    def upload(self, array: np.ndarray) -> np.ndarray:
        return array

    def fill(self, target: np.ndarray, write: Callable[[np.ndarray], None]) -> None:
        write(target)

    def swap(self, team: Team, outgoing: Sequence[Parcel], incoming: Sequence[Parcel]) -> None:
        team.swap(outgoing, incoming)

    def synchronize(self) -> None:
        """Kernels on the CPU return when they are done."""

    def each(self, function: Callable[[T], U], items: Sequence[T]) -> list[U]:
        with _libraries().limit(limits=1, user_api="blas"):
            return self.threads.run(function, [(item,) for item in items])
