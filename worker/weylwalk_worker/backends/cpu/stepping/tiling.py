"""How a sweep is cut up to suit the caches. It loads nothing heavy, so plans use it too."""

import math
from dataclasses import dataclass

import numpy as np

from weylwalk_worker.engine.kernel import Kernel, Triple

MAX_LANES = 16
"""The most cells in a vector. Tables are padded by as many."""
SLIDE = 2
"""Each step writes the row this many vectors further back, over what it no longer needs."""
MAX_DEPTH = {1: 256, 2: 32, 3: 24}
"""By dimension. A line has no delay lines, and needs long sweeps to be worth sharing between threads."""
ROW_BYTES = 70_000
"""For the row that all the steps of a sweep pass over. A shorter one fits a nearer cache, yet is slower."""
LINE_BYTES = 600_000
"""For a tile's delay lines: most of them stay in the second cache."""
SPARE_SHARE, SPARE_BYTES = 0.125, 2**24
"""Halos and delay lines take at most this share of the state, or these bytes if that is more."""


def rounded_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


@dataclass(frozen=True)
class Tiling:
    """A sweep takes `depth` steps, over tiles of `rows` by `cells`, each through all its planes."""

    kernel: Kernel
    shape: Triple
    dtype: np.dtype
    depth: int
    rows: int
    cells: int

    @property
    def lead(self) -> int:
        return rounded_up(self.depth * self.kernel.reach[2], MAX_LANES)

    def line_bytes(self, axis: int) -> int:
        """Of the delay lines along `axis`, for one row and one step."""
        return len(self.kernel.delays(axis)) * (self.lead + self.cells) * self.dtype.itemsize // 2

    def buffers(self) -> dict[str, int]:
        """The most bytes that a thread uses of each."""
        (nx, ny, nz), cell = self.shape, self.kernel.wires * self.dtype.itemsize
        halo, several_tiles = (
            self.depth * self.kernel.reach[0],
            self.rows < ny + self.depth * self.kernel.reach[1],
        )
        return {
            "x_lines": self.rows * self.depth * self.line_bytes(0),
            "y_lines": (nx + halo if several_tiles else 1) * self.depth * self.line_bytes(1),
            "halo": halo * ny * nz * cell,
            "edges": (nx + halo) * ny * self.lead * cell,
        }

    def spare_bytes(self, threads: int) -> float:
        """What all the threads touch.

        They share the planes among them, and rows of one tile need no edges.
        """
        sizes, (nx, _, nz) = self.buffers(), self.shape
        parts = min(threads, max(1, nx // (2 * self.depth * self.kernel.reach[0] or 1)))
        edges = sizes["edges"] * (nz > self.cells or nz < self.lead)
        return parts * (sizes["x_lines"] + sizes["halo"]) + sizes["y_lines"] + edges


def _at_depth(kernel: Kernel, shape: Triple, dtype: np.dtype, depth: int) -> Tiling:
    _, ny, nz = shape
    most = max(ROW_BYTES // (kernel.wires * dtype.itemsize), 4 * depth * kernel.reach[2], 2 * MAX_LANES)
    tiling = Tiling(kernel, shape, dtype, depth, 1, rounded_up(-(-nz // -(-nz // most)), MAX_LANES))
    room = LINE_BYTES // depth - tiling.line_bytes(1)
    rows = min(ny + depth * kernel.reach[1], max(1, room // max(1, tiling.line_bytes(0))))
    return Tiling(kernel, shape, dtype, depth, rows, tiling.cells)


def choose_tiling(kernel: Kernel, shape: Triple, dtype: np.dtype, threads: int) -> Tiling:
    """The deepest sweep whose halos are a small share of the work and of the memory, and whose tiles fit."""
    spare = max(SPARE_BYTES, SPARE_SHARE * math.prod(shape) * kernel.wires * dtype.itemsize)
    shares = (8, 8, 6)
    most = min(
        [
            MAX_DEPTH[kernel.dimension],
            *(max(2, n // (s * r)) for n, s, r in zip(shape, shares, kernel.reach, strict=True) if r),
        ]
    )
    for depth in range(most, 1, -1):
        tiling = _at_depth(kernel, shape, dtype, depth)
        # With fewer rows than this, carrying the lines along y from tile to tile costs more than a sweep.
        fits = tiling.rows >= min(shape[1], depth) and depth * tiling.line_bytes(0) <= LINE_BYTES
        if fits and tiling.spare_bytes(threads) <= spare:
            return tiling
    return _at_depth(kernel, shape, dtype, 1)
