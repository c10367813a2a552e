"""The thin layer between the CUDA back end and CuPy."""

import gc
import os
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Protocol

import numpy as np

from weylwalk_worker.backends.arrays import Array

OPTIONS = ("--std=c++17",)
FFT_PLAN_BYTES = 2**24
"""The most that the work areas of cached FFT plans hold between transforms."""
MAX_KERNELS = 512
"""How many kernels stay loaded. Each new structure of a walk brings a few."""

Kernel = Callable[[tuple[int, ...], tuple[int, ...], tuple[Array, ...]], None]
"""kernel(grid, block, arguments), as a `cupy.RawKernel` is called."""


class Runtime(Protocol):
    xp: ModuleType
    fft: ModuleType

    def kernel(self, source: str, name: str) -> Kernel: ...

    def to_host(self, array: Array) -> np.ndarray: ...

    def pinned(self, like: Array) -> np.ndarray:
        """An empty array of the same shape, in the host's pinned memory."""

    def copy_aside(self, source: Array, target: Array) -> None:
        """Between the device and pinned memory. It is done on return, and has waited for no kernel."""

    def synchronize(self) -> None: ...

    def trim_fft_plans(self) -> None:
        """Drop the cached FFT plans if their work areas are large, since no job's plan counts them."""


def import_cupy() -> ModuleType:
    """CuPy, with its kernels in memory alone if their directory cannot be written."""
    try:
        directory = Path(os.environ.get("CUPY_CACHE_DIR") or Path.home() / ".cupy/kernel_cache")
        directory.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=directory).close()
    except (OSError, RuntimeError):
        os.environ["CUPY_CACHE_IN_MEMORY"] = "1"
        # Even then, CuPy needs a directory that exists. It neither reads nor writes it.
        os.environ["CUPY_CACHE_DIR"] = str(Path(__file__).parent)
    import cupy

    return cupy


class CupyRuntime:
    def __init__(self) -> None:
        cupy = import_cupy()
        self.xp, self.fft = cupy, cupy.fft
        self._kernels: dict[tuple[str, str], Kernel] = {}
        self._side_stream = cache(lambda: cupy.cuda.Stream(non_blocking=True))

    def kernel(self, source: str, name: str) -> Kernel:
        if (source, name) not in self._kernels:
            if len(self._kernels) >= MAX_KERNELS:
                self._unload_kernels()
            self._kernels[source, name] = self.xp.RawKernel(source, name, options=OPTIONS)
        return self._kernels[source, name]

    def _unload_kernels(self) -> None:
        """CuPy keeps every module that it has loaded. One that is needed again comes from its disk cache."""
        self.synchronize()
        self._kernels.clear()
        self.xp.clear_memo()

    def to_host(self, array: Array) -> np.ndarray:
        return self.xp.asnumpy(array)

    def pinned(self, like: Array) -> np.ndarray:
        return np.ndarray(like.shape, like.dtype, self.xp.cuda.alloc_pinned_memory(like.nbytes))

    def copy_aside(self, source: Array, target: Array) -> None:
        stream = self._side_stream()
        if isinstance(target, np.ndarray):
            source.get(stream=stream, out=target)
        else:
            target.set(source, stream=stream)
        stream.synchronize()

    def synchronize(self) -> None:
        self.xp.cuda.get_current_stream().synchronize()

    def trim_fft_plans(self) -> None:
        plans = self.xp.fft.config.get_plan_cache()
        if plans.get_curr_memsize() > FFT_PLAN_BYTES:
            plans.clear()

    def free_memory(self) -> int:
        """What a job could allocate: what the driver has left, and the idle blocks of CuPy's pool.

        CUPY_GPU_MEMORY_LIMIT may allow the pool less than that.
        """
        pool = self.xp.get_default_memory_pool()
        free = self.xp.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
        if limit := pool.get_limit():
            free = min(free, max(0, limit - pool.used_bytes()))
        return int(free)

    def release(self) -> None:
        """Give back what CuPy keeps: the FFT plans' work areas, and idle device and pinned blocks."""
        self.synchronize()
        self.xp.fft.config.get_plan_cache().clear()
        pool = self.xp.get_default_memory_pool()
        if pool.used_bytes():
            gc.collect()
        pool.free_all_blocks()
        self.xp.get_default_pinned_memory_pool().free_all_blocks()


@cache
def gpu_runtime() -> CupyRuntime:
    return CupyRuntime()
