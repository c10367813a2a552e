"""Launching the kernels that loop over their items, and moving arrays in pieces."""

import numpy as np

from weylwalk_worker.backends.arrays import Array, strides
from weylwalk_worker.backends.cuda.runtime import Runtime

THREADS = 128
MAX_BLOCKS = 4096
"""Enough to fill any device; the kernels' loops do the rest."""
_PIECE_BYTES = 2**26


def pitches(array: Array) -> tuple[int, ...]:
    """The steps of all axes but the last, in elements. The kernels take the last one to be 1."""
    return tuple(stride // array.itemsize for stride in strides(array)[:-1])


def pieces(array: Array, axis: int) -> list[tuple[slice, ...]]:
    step = max(1, _PIECE_BYTES * array.shape[axis] // max(1, array.nbytes))
    return [(*[slice(None)] * axis, slice(i, i + step)) for i in range(0, array.shape[axis], step)]


class Launcher:
    def __init__(self, runtime: Runtime, max_blocks: int) -> None:
        self.runtime, self.max_blocks, self.xp = runtime, max_blocks, runtime.xp

    def blocks(self, count: int) -> int:
        return max(1, min(self.max_blocks, -(-count // THREADS)))

    def launch(self, text: str, name: str, count: int, *arguments: Array | float) -> None:
        """Run over `count` items. Python integers go as 64 bits, and floats as doubles."""
        packed = (
            np.int64(a) if type(a) is int else np.float64(a) if type(a) is float else a for a in arguments
        )
        self.runtime.kernel(text, name)((self.blocks(count), 1), (THREADS,), tuple(packed))

    def up(self, *arrays: np.ndarray) -> list[Array]:
        return [self.xp.asarray(np.ascontiguousarray(array)) for array in arrays]
