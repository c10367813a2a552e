"""How a sweep is cut up on a GPU. It loads nothing heavy, so plans use it too.

Nothing here has been tuned on a device: the choices follow from counting registers and bytes.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from weylwalk.model.formulas.graph import Expr, node
from weylwalk_worker.engine.kernel import HERE, Delay, Input, Kernel, Read, Triple

BLOCK = 256
MAX_DEPTH = 8
REGISTERS = 190
"""A thread may have 255. The rest are left for addresses, and for the estimate to be wrong."""
MAX_NODES = 1200
"""In all the steps of a sweep, which are unrolled."""
MAX_DIRECT_NODES = 30_000
WHOLE_BYTES = 2**27
"""A state up to this size is written in one launch, beside itself. A larger one moves up a slab at a time."""
SLABS = 12


@dataclass(frozen=True)
class Tiling:
    """A block takes up to `depth` steps of `kernel` over a tile of (rows, cells)."""

    kernel: Kernel
    tile: tuple[int, int]
    depth: int

    def useful(self, steps: int) -> tuple[int, int]:
        """The rows and cells of a tile that are not its halo."""
        return self.tile[0] - steps * self.kernel.reach[1], self.tile[1] - steps * self.kernel.reach[2]

    def efficiency(self, steps: int) -> float:
        return math.prod(max(0, n) for n in self.useful(steps)) / BLOCK


@lru_cache(maxsize=64)
def without_delays(kernel: Kernel) -> Kernel | None:
    """The same filter, where each thread loads its neighbours and repeats their work; None if huge."""
    wanted: dict[Expr, dict[Triple, None]] = {
        part: {HERE: None} for part in (*kernel.outputs, *kernel.tallies)
    }

    def further(part: Expr, back: Triple) -> Triple:
        cells = list(back)
        if isinstance(part.detail, Delay):
            cells[part.detail.axis] += part.detail.cells
        return cells[0], cells[1], cells[2]

    for part in reversed(kernel.nodes):
        for arg in part.args:
            wanted.setdefault(arg, {}).update(dict.fromkeys(further(part, back) for back in wanted[part]))
    if sum(map(len, wanted.values())) > MAX_DIRECT_NODES and max(kernel.reach[1:]) < math.isqrt(BLOCK):
        return None
    moved: dict[tuple[Expr, Triple], Expr] = {}
    for part in kernel.nodes:
        for back in wanted[part]:
            args = [moved[arg, further(part, back)] for arg in part.args]
            detail = part.detail._replace(back=back) if isinstance(part.detail, Input | Read) else part.detail
            moved[part, back] = (
                args[0] if part.op == "delay" else node(part.op, *args, detail=detail, depends=part.depends)
            )
    outputs, sums, alarms = (
        tuple(moved[part, HERE] for part in parts) for parts in (kernel.outputs, kernel.sums, kernel.alarms)
    )
    return replace(kernel, outputs=outputs, sums=sums, alarms=alarms)


@lru_cache(maxsize=64)
def choose_tiling(kernel: Kernel, dtype: np.dtype) -> Tiling:
    """The deepest sweep that fits the registers and is mostly not halo.

    Long hops take one step with no halo.
    """
    edge = math.isqrt(BLOCK)
    tiling = Tiling(kernel, (edge, edge) if kernel.dimension == 3 else (1, BLOCK), 1)
    if kernel.density:
        return tiling
    if tiling.efficiency(1) < 0.5:
        return replace(tiling, kernel=without_delays(kernel) or kernel)
    words = dtype.itemsize // 8
    fixed, each = 50 + 4 * kernel.wires * words, len(kernel.delays(0)) * words + 2 * len(kernel.tallies) + 4
    most = min(MAX_DEPTH, (REGISTERS - fixed) // each, MAX_NODES // len(kernel.nodes))
    return replace(tiling, depth=max([1, *(d for d in range(1, most + 1) if tiling.efficiency(d) >= 0.6)]))


def slab_planes(kernel: Kernel, shape: Triple, dtype: np.dtype) -> int:
    whole = math.prod(shape) * kernel.wires * dtype.itemsize <= WHOLE_BYTES
    return shape[0] if whole else -(-shape[0] // SLABS)


def spare_planes(kernel: Kernel, shape: Triple, dtype: np.dtype) -> int:
    """Results are written this many planes behind, so that no launch overwrites what a later one reads."""
    return slab_planes(kernel, shape, dtype) + choose_tiling(kernel, dtype).depth * kernel.reach[0]
