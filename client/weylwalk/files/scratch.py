"""Room on the disk for the blocks of a state that is too large to hold."""

import math
import mmap
import os
import shutil
import tempfile
import weakref
from pathlib import Path

import numpy as np

from weylwalk.errors import InputError
from weylwalk.model.gathering import InMemory, Room
from weylwalk.model.lattice import Cells, Grid
from weylwalk.model.state import Block
from weylwalk.store.local import explained, margin
from weylwalk.support.units import size_text

MOST_IN_MEMORY = 8 * 10**9
"""A block of up to so many bytes is held in memory after all, if the disk has no room for it."""


class OnDisk:
    """The file has no name, so it goes however the process ends. Only what a view touches is resident."""

    def __init__(self, shape: tuple[int, ...], dtype: type) -> None:
        self._shape, self._dtype, size = shape, dtype, _bytes(shape, dtype)
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._file.truncate(size)
        if hasattr(os, "posix_fallocate"):
            # A map cannot report a full disk, and would end the process instead.
            os.posix_fallocate(self._file.fileno(), 0, size)

    def view(self) -> np.ndarray:
        return np.frombuffer(mmap.mmap(self._file.fileno(), 0), self._dtype).reshape(self._shape)

    def _read(self, cells: Cells) -> np.ndarray:
        return np.stack([self.view()[c][cells].copy() for c in range(self._shape[0])])

    def block(self, grid: Grid) -> Block:
        return Block(grid, self._read)


def _bytes(shape: tuple[int, ...], dtype: type) -> int:
    return math.prod(shape) * np.dtype(dtype).itemsize


def scratch(shape: tuple[int, ...], dtype: type) -> Room:
    folder, size = Path(tempfile.gettempdir()), _bytes(shape, dtype)
    with explained(folder):
        disk = shutil.disk_usage(folder)
        if 0 < size < disk.free - margin(disk.total):
            return OnDisk(shape, dtype)
    if size > MOST_IN_MEMORY:
        raise InputError(
            f"sorting its sites needs {size_text(size)} in {folder}, and {size_text(disk.free)} is free: "
            "set TMPDIR to a larger disk"
        )
    return InMemory(shape, dtype)
