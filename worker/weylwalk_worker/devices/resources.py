"""The threads, memory and GPU that a job can count on."""

from dataclasses import dataclass

from weylwalk_worker.backends.cuda.runtime import gpu_runtime
from weylwalk_worker.backends.host import allowed_threads, available_memory
from weylwalk_worker.devices.gpus import Gpus, find_gpus

CPU_ONLY = "only the CPU was asked for"


@dataclass(frozen=True)
class Resources:
    """What a worker has to offer. `no_gpu` says why it has no GPU."""

    threads: int
    memory: int
    gpu: str = ""
    gpu_memory: int = 0
    no_gpu: str = ""


def local_resources(*, without_gpu: str = "") -> Resources:
    """`without_gpu` is a reason not to look for one. A GPU that has died since it was found raises."""
    gpus = Gpus(problem=without_gpu) if without_gpu else find_gpus()
    if not gpus.names:
        return Resources(allowed_threads(), available_memory(), no_gpu=gpus.problem)
    return Resources(allowed_threads(), available_memory(), gpus.names[0], gpu_runtime().free_memory())
