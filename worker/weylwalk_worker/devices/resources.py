"""The threads, memory and GPU that a job can count on."""

from dataclasses import dataclass, replace

from weylwalk_worker.backends.cuda.runtime import gpu_runtime
from weylwalk_worker.backends.host import allowed_threads, available_memory
from weylwalk_worker.devices.gpus import Gpus, find_gpus
from weylwalk_worker.devices.launcher import find_launcher

CPU_ONLY = "only the CPU was asked for"


@dataclass(frozen=True)
class Resources:
    """What a worker has to offer. `no_gpu` says why it has no GPU, and `no_mpi` why it launches no `ranks`.

    Each rank has `rank_memory`, and a GPU like this one. If that is 0, they share its memory and `gpus`.
    """

    threads: int
    memory: int
    gpu: str = ""
    gpu_memory: int = 0
    no_gpu: str = ""
    gpus: int = 1
    ranks: int = 0
    rank_memory: int = 0
    no_mpi: str = ""

    def of_each(self, ranks: int) -> "Resources":
        if self.rank_memory:
            return replace(self, memory=self.rank_memory)
        threads, gpu_memory = max(1, self.threads // ranks), self.gpu_memory // -(-ranks // self.gpus)
        return replace(self, threads=threads, memory=self.memory // ranks, gpu_memory=gpu_memory)


def local_resources(*, without_gpu: str = "") -> Resources:
    """`without_gpu` is a reason not to look for one. A GPU that has died since it was found raises."""
    gpus, launcher = Gpus(problem=without_gpu) if without_gpu else find_gpus(), find_launcher()
    host = Resources(allowed_threads(), available_memory(), no_gpu=gpus.problem, no_mpi=launcher.problem)
    host = replace(host, ranks=launcher.ranks, rank_memory=launcher.rank_memory)
    if not gpus.names:
        return host
    return replace(host, gpu=gpus.names[0], gpu_memory=gpu_runtime().free_memory(), gpus=len(gpus.names))
