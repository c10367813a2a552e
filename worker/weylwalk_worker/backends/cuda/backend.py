"""The CUDA back end."""

from collections.abc import Callable, Sequence

import numpy as np

from weylwalk_worker.backends.arrays import Array
from weylwalk_worker.backends.cuda.flock import CudaFlock
from weylwalk_worker.backends.cuda.gather import CudaGather
from weylwalk_worker.backends.cuda.launcher import MAX_BLOCKS, Launcher, pieces
from weylwalk_worker.backends.cuda.residues import CudaResidues
from weylwalk_worker.backends.cuda.runtime import Runtime
from weylwalk_worker.backends.cuda.spectra import CudaSpectra
from weylwalk_worker.backends.cuda.stepping.stepper import CudaStepping
from weylwalk_worker.backends.gather import Wiring
from weylwalk_worker.backends.interface import T, U
from weylwalk_worker.backends.stepping import Loaded
from weylwalk_worker.backends.team import Parcel, Team


class CudaBackend:
    name = "gpu"
    width = 1

    def __init__(self, runtime: Runtime, max_blocks: int = MAX_BLOCKS) -> None:
        self._launcher = launcher = Launcher(runtime, max_blocks)
        self.xp, self.to_host, self.synchronize = runtime.xp, runtime.to_host, runtime.synchronize
        self.stepping, self.spectra = CudaStepping(launcher), CudaSpectra(launcher)
        self.residues = CudaResidues(launcher)

    def flock(self, step: Loaded, probe: Loaded, start: Array, members: int) -> CudaFlock:
        return CudaFlock(self._launcher, step, probe, start, members)

    def gather(self, wiring: Wiring) -> CudaGather:
        tables = [self.upload(table) for table in wiring if isinstance(table, np.ndarray)]
        return CudaGather(self._launcher, tables, wiring)

    def each(self, function: Callable[[T], U], items: Sequence[T]) -> list[U]:
        return list(map(function, items))

    def swap(self, team: Team, outgoing: Sequence[Parcel], incoming: Sequence[Parcel]) -> None:
        """From device to device where MPI can, and otherwise through pinned memory."""
        if team.reads_gpu_memory:
            team.swap(outgoing, incoming)
            return
        runtime = self._launcher.runtime
        sent, received = (
            [p._replace(array=runtime.pinned(p.array)) for p in own] for own in (outgoing, incoming)
        )
        for parcel, staged in zip(outgoing, sent, strict=True):
            runtime.copy_aside(parcel.array, staged.array)
        team.swap(sent, received)
        for parcel, staged in zip(incoming, received, strict=True):
            runtime.copy_aside(staged.array, parcel.array)

    def upload(self, array: np.ndarray) -> Array:
        """In pieces, since CuPy stages each copy in pinned memory of the same size."""
        flat, target = array.reshape(-1), self.xp.empty(array.size, array.dtype)
        for piece in pieces(flat, 0):
            target[piece] = self._launcher.up(flat[piece])[0]
        return target.reshape(array.shape)

    def fill(self, target: Array, write: Callable[[np.ndarray], None]) -> None:
        host = np.zeros(target.shape, target.dtype)
        write(host)
        for piece in pieces(host, 1):
            target[piece] = self._launcher.up(host[piece])[0]
