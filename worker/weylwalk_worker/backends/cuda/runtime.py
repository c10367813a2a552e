"""The thin layer between the CUDA back end and CuPy."""

from collections.abc import Callable
from functools import cache
from typing import Any, Protocol

import numpy as np

Kernel = Callable[[tuple[int, ...], tuple[int, ...], tuple[Any, ...]], None]
"""kernel(grid, block, arguments), as a `cupy.RawKernel` is called."""


class Runtime(Protocol):
    xp: Any
    fft: Any

    def kernel(self, source: str, name: str) -> Kernel: ...

    def to_host(self, array: Any) -> np.ndarray: ...

    def synchronize(self) -> None: ...


class CupyRuntime:
    def __init__(self) -> None:
        import cupy

        self.xp, self.fft = cupy, cupy.fft
        self._compile = cache(lambda source, name: cupy.RawKernel(source, name, options=("--std=c++17",)))

    def kernel(self, source: str, name: str) -> Kernel:
        return self._compile(source, name)

    def to_host(self, array: Any) -> np.ndarray:
        return self.xp.asnumpy(array)

    def synchronize(self) -> None:
        self.xp.cuda.get_current_stream().synchronize()
