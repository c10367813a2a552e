"""Back ends load on first use."""

from functools import cache

from weylwalk_worker.backends.cuda.runtime import gpu_runtime
from weylwalk_worker.backends.interface import Backend


@cache
def load_backend(device: str) -> Backend:
    if device == "gpu":
        from weylwalk_worker.backends.cuda.backend import CudaBackend

        return CudaBackend(gpu_runtime())
    from weylwalk_worker.backends.cpu.backend import CpuBackend

    return CpuBackend()
