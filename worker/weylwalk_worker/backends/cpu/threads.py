"""Spreading kernels, which release the GIL, over threads. The parts never wait for each other."""

import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import TypeVar

import numpy as np
from numpy.typing import DTypeLike

T = TypeVar("T")

SITES_PER_THREAD = 2**16
"""With less work than this, waking a thread costs more than it saves."""


class Threads:
    def __init__(self, count: int) -> None:
        self._count, self._pool = count, ThreadPoolExecutor(max(1, count - 1), "kernel")
        self._own = threading.local()

    @property
    def count(self) -> int:
        """How many the caller may use."""
        return 1 if getattr(self._own, "alone", False) else self._count

    def side_by_side(self, tasks: Sequence[Callable[[], T]]) -> list[T]:
        """Each task on one thread, if that keeps them all busy; otherwise one task at a time, on all."""
        count = self._count
        if len(tasks) % count:
            return [task() for task in tasks]

        def alone(first: int) -> list[T]:
            self._own.alone = True
            try:
                return [task() for task in tasks[first : first + len(tasks) // count]]
            finally:
                self._own.alone = False

        shares = self.run(alone, [(first,) for first in range(0, len(tasks), len(tasks) // count)])
        return [result for share in shares for result in share]

    def split(self, length: int, work: float, most: int | None = None) -> list[tuple[int, int]]:
        parts = int(
            max(1, min(self.count, length, work // SITES_PER_THREAD, length if most is None else most))
        )
        return list(pairwise(length * i // parts for i in range(parts + 1)))

    def worth_sharing(self, work: np.ndarray) -> np.ndarray:
        return (work >= 2 * SITES_PER_THREAD) & (self.count > 1)

    def run(self, function: Callable[..., T], parts: Sequence[Sequence[object]]) -> list[T]:
        others = [self._pool.submit(function, *part) for part in parts[1:]]
        return [function(*parts[0]), *(other.result() for other in others)]

    def over(self, length: int, work: float, function: Callable[..., T], *arguments: object) -> list[T]:
        """Call function(*arguments, start, stop) on parts of range(length)."""
        return self.run(function, [(*arguments, *span) for span in self.split(length, work)])


def aligned_zeros(shape: Sequence[int], dtype: DTypeLike) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def like(dtype: np.dtype) -> float:
    """The number that tells a kernel its precision."""
    return np.finfo(dtype).dtype.type(0)
